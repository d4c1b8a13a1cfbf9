"""A rule from outside the package: a community of two."""

from streamd.alerts.rules.rule import Rule, RuleSection, about_community


class Pair(Rule[RuleSection]):
    name = "pair"

    def on_community(self, community, now):
        if len(community.members) == 2:
            summary = f"Pair number {community.hits}."
            self.report(community.id, now, summary=summary, **about_community(community))
