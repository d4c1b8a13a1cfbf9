import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.util.List;
import java.util.Map;
import org.apache.kafka.clients.producer.KafkaProducer;
import org.apache.kafka.clients.producer.ProducerRecord;
import org.apache.kafka.common.serialization.StringSerializer;

/** Produce BROKERS CODEC...: sends the lines of standard input to the topic named as each codec. */
public class Produce {
    public static void main(String[] arguments) {
        List<String> lines = new BufferedReader(new InputStreamReader(System.in)).lines().toList();
        for (String codec : List.of(arguments).subList(1, arguments.length)) {
            Map<String, Object> settings = Map.of(
                    "bootstrap.servers", arguments[0],
                    "compression.type", codec,
                    "batch.size", 500_000, // so that a batch has several of the codec's blocks
                    "linger.ms", 60_000);
            var text = new StringSerializer();
            try (var producer = new KafkaProducer<>(settings, text, text)) {
                lines.forEach(line -> producer.send(new ProducerRecord<>(codec, line)));
            }
        }
    }
}
