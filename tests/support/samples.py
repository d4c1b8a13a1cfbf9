"""Binary files, made in memory."""

import io
import zipfile

import openpyxl
import pyarrow.parquet as pq


def zip_of(files):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w") as archive:
        for name, content in files.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return data.getvalue()


def parquet_of(table):
    data = io.BytesIO()
    pq.write_table(table, data)
    return data.getvalue()


def workbook_of(sheets):
    book, data = openpyxl.Workbook(write_only=True), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(data)
    return data.getvalue()
