//! One event as one line, whatever its message and its fields hold.
//!
//! The formatters of `tracing-subscriber` let a line break in a message through, with which a
//! user's text could forge the next line.

use std::fmt::{self, Write};
use std::str::FromStr;

use serde::Deserialize;
use serde_json::{Map, Value};
use tracing::field::{Field, Visit};

const MAX_FIELD_BYTES: usize = 8192;

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum LogFormat {
    Text,
    Json,
}

impl FromStr for LogFormat {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "text" => Ok(Self::Text),
            "json" => Ok(Self::Json),
            _ => Err("it is text or json"),
        }
    }
}

#[derive(Clone, Default)]
pub struct Line {
    pub time: String,
    pub level: &'static str,
    pub target: String,
    pub message: String,
    pub fields: Map<String, Value>,
}

impl Line {
    pub fn write(self, format: LogFormat) -> String {
        let Self { time, level, target, message, fields } = self;
        let line = match format {
            LogFormat::Text => {
                let mut line = format!("{time} {level:>5} {target}: {message}");
                for (name, value) in &fields {
                    _ = match value {
                        Value::String(word) if is_plain(word) => write!(line, " {name}={word}"),
                        _ => write!(line, " {name}={value}"),
                    };
                }
                line
            }
            LogFormat::Json => {
                let head = [
                    ("time", time),
                    ("level", level.into()),
                    ("target", target),
                    ("message", message),
                ];
                let head = head.into_iter().map(|(name, text)| (name.into(), text.into()));
                Value::Object(head.chain(fields).collect()).to_string()
            }
        };
        let mut escaped = String::with_capacity(line.len() + 1);
        for letter in line.chars() {
            match letter {
                '\n' => escaped.push_str("\\n"),
                // In JSON these can stand only inside a string, where the escape means the same.
                _ if is_unsafe(letter) => _ = write!(escaped, "\\u{:04x}", u32::from(letter)),
                _ => escaped.push(letter),
            }
        }
        escaped + "\n"
    }

    fn add(&mut self, field: &Field, value: impl Into<Value>) {
        // Events that come through the `log` crate describe their origin in such fields.
        if !field.name().starts_with("log.") {
            self.fields.insert(field.name().into(), value.into());
        }
    }
}

fn is_plain(word: &str) -> bool {
    !word.is_empty()
        && word.bytes().all(|byte| byte.is_ascii_graphic() && !b"\"=\\".contains(&byte))
}

/// Controls, line separators, and what reorders text on a screen.
fn is_unsafe(letter: char) -> bool {
    letter.is_control() || matches!(letter, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

impl Visit for Line {
    fn record_str(&mut self, field: &Field, text: &str) {
        let text = &text[..text.floor_char_boundary(MAX_FIELD_BYTES)];
        match field.name() {
            "message" => self.message = text.into(),
            "log.target" => self.target = text.into(),
            _ => self.add(field, text),
        }
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.record_str(field, &format!("{value:?}"));
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.add(field, value);
    }

    fn record_i64(&mut self, field: &Field, value: i64) {
        self.add(field, value);
    }

    fn record_f64(&mut self, field: &Field, value: f64) {
        self.add(field, value);
    }

    fn record_bool(&mut self, field: &Field, value: bool) {
        self.add(field, value);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn any_text_stays_within_its_line(text in "(.|[\\x00-\\x20\\x7f-\\x9f\"\\\\\u{2028}\u{202e}]){0,20}") {
            let fields = Map::from_iter([("name".into(), text.clone().into())]);
            let line = Line { message: text.clone(), fields, ..Line::default() };
            let [plain, json] = [LogFormat::Text, LogFormat::Json].map(|it| line.clone().write(it));
            for written in [&plain, &json] {
                prop_assert!(!written.strip_suffix('\n').unwrap().contains(is_unsafe), "{}", written);
            }
            let read: Value = serde_json::from_str(&json).unwrap();
            prop_assert!(read["message"] == text && read["name"] == text);
        }
    }
}
