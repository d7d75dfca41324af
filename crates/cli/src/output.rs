//! Printing for people, or as JSON for scripts.

use std::io::{self, Write, stdout};
use std::time::{Duration, UNIX_EPOCH};

use bytesize::ByteSize;
use serde_json::Value;
use tabwriter::TabWriter;

/// A heading, and the JSON pointer of its cells. Of several pointers, the first that has a value counts.
pub type Column = (&'static str, &'static str);

#[derive(Clone, Copy)]
pub struct Output {
    pub is_json: bool,
}

impl Output {
    pub fn table(
        self,
        columns: &[Column],
        rows: impl IntoIterator<Item = Value>,
    ) -> io::Result<()> {
        if self.is_json {
            return rows.into_iter().try_for_each(|row| writeln!(stdout(), "{row}"));
        }
        let mut table = TabWriter::new(stdout().lock());
        writeln!(
            table,
            "{}",
            Vec::from_iter(columns.iter().map(|(heading, _)| *heading)).join("\t")
        )?;
        for row in rows {
            writeln!(table, "{}", cells(columns, &row).join("\t"))?;
        }
        table.flush()
    }

    /// One row of a stream, which cannot wait to be aligned.
    pub fn line(self, columns: &[Column], row: &Value) -> io::Result<()> {
        let cells = cells(columns, row).into_iter().filter(|cell| !cell.is_empty());
        if self.is_json {
            writeln!(stdout(), "{row}")
        } else {
            writeln!(stdout(), "{}", Vec::from_iter(cells).join("  "))
        }
    }
}

fn cells(columns: &[Column], row: &Value) -> Vec<String> {
    let cell = |(_, pointers): &Column| {
        let found = pointers.split(' ').find_map(|pointer| {
            Some((pointer, row.pointer(pointer).filter(|value| !value.is_null())?))
        });
        found.map(|(pointer, value)| show(pointer, value)).unwrap_or_default()
    };
    columns.iter().map(cell).collect()
}

/// A field's name says what kind of number or text it is.
fn show(name: &str, value: &Value) -> String {
    match value {
        Value::String(time) if name.ends_with("_at") => {
            let seconds = humantime::parse_rfc3339(time)
                .ok()
                .and_then(|time| time.duration_since(UNIX_EPOCH).ok())
                .unwrap_or_default()
                .as_secs();
            humantime::format_rfc3339(UNIX_EPOCH + Duration::from_secs(seconds)).to_string()
        }
        Value::String(text) => printable(text),
        Value::Bool(is_so) => if *is_so { "yes" } else { "no" }.to_owned(),
        Value::Number(bytes) if name.ends_with("bytes") => {
            ByteSize(bytes.as_u64().unwrap_or_default()).to_string()
        }
        Value::Number(share) if share.is_f64() => {
            format!("{:.0}%", 100.0 * share.as_f64().unwrap_or_default())
        }
        other => printable(&other.to_string()),
    }
}

/// What a client chose must not drive the terminal, or start a line of its own.
pub fn printable(text: &str) -> String {
    text.chars()
        .map(|letter| {
            if letter.is_control() {
                letter.escape_default().to_string()
            } else {
                letter.to_string()
            }
        })
        .collect()
}
