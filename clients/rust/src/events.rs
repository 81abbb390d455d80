//! Reads server-sent events out of chunks that may end anywhere.

use bytes::{Buf, Bytes, BytesMut};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Event {
    pub id: Option<String>,
    pub kind: Option<String>,
    pub data: Option<Bytes>,
}

#[derive(Default)]
pub(crate) struct EventReader {
    pending: BytesMut,
    /// So much of `pending` has no end of a line.
    searched: usize,
    event: Event,
}

impl EventReader {
    pub fn push(&mut self, chunk: &[u8]) {
        self.pending.extend_from_slice(chunk);
    }

    /// An event counts only once its blank line has come, so one that is cut short never does.
    pub fn next_event(&mut self) -> Option<Event> {
        loop {
            let mut line = self.next_line()?;
            if line.is_empty() && self.event != Event::default() {
                return Some(std::mem::take(&mut self.event));
            }
            let name =
                line.split_to(line.iter().position(|&byte| byte == b':').unwrap_or(line.len()));
            line.advance(if line.starts_with(b": ") { 2 } else { line.len().min(1) });
            let text = || Some(String::from_utf8_lossy(&line).into_owned());
            match (&name[..], &self.event.data) {
                (b"id", _) => self.event.id = text(),
                (b"event", _) => self.event.kind = text(),
                (b"data", None) => self.event.data = Some(line),
                (b"data", Some(data)) => {
                    self.event.data = Some([data, &b"\n"[..], &line].concat().into())
                }
                _ => {}
            }
        }
    }

    fn next_line(&mut self) -> Option<Bytes> {
        let Some(end) = self.pending[self.searched..].iter().position(|&byte| byte == b'\n') else {
            self.searched = self.pending.len();
            return None;
        };
        let mut line = self.pending.split_to(std::mem::take(&mut self.searched) + end + 1);
        line.truncate(line.len() - if line.ends_with(b"\r\n") { 2 } else { 1 });
        Some(line.freeze())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn chunks_of_every_size_give_the_same_events() {
        let text = b"id: 1\n\n: keep-alive\n\nid:2\r\ndata: a: b\r\n\r\nevent: error\ndata\ndata:  c\nx: y\n\nid: 3\ndata: cut\n";
        let expected = [
            Event { id: Some("1".into()), ..Event::default() },
            Event { id: Some("2".into()), kind: None, data: Some("a: b".into()) },
            Event { id: None, kind: Some("error".into()), data: Some("\n c".into()) },
        ];
        for size in 1..=text.len() {
            let (mut reader, mut events) = (EventReader::default(), Vec::new());
            for chunk in text.chunks(size) {
                reader.push(chunk);
                events.extend(std::iter::from_fn(|| reader.next_event()));
            }
            assert_eq!(events, expected, "in chunks of {size}");
        }
    }
}
