//! Bounds the nesting of Turtle and its kin, whose parser keeps a stack of any height.

use std::io::{self, BufRead, Read};
use std::rc::Rc;

use plait_core::{Limits, Result};

use super::read::Progress;

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Plain,
    Iri,
    Comment,
    /// After `count` quotes in a row, which may open a long string.
    Opening {
        quote: u8,
        count: u8,
    },
    Short {
        quote: u8,
    },
    /// `count` quotes in a row so far.
    Long {
        quote: u8,
        count: u8,
    },
}

pub(super) struct TurtleGuard<R> {
    text: R,
    lexer: Lexer,
    progress: Rc<Progress>,
    /// Reported once the parser has had everything before it.
    fault: Option<io::Error>,
}

struct Lexer {
    state: State,
    is_escaped: bool,
    depth: usize,
    limits: Limits,
}

impl<R: BufRead> TurtleGuard<R> {
    pub fn new(text: R, progress: &Rc<Progress>, limits: Limits) -> Self {
        let lexer = Lexer { state: State::Plain, is_escaped: false, depth: 0, limits };
        Self { text, lexer, progress: progress.clone(), fault: None }
    }

    fn read_some(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let size_bytes = self.text.read(buffer)?;
        let (text, mut index) = (&buffer[..size_bytes], 0);
        loop {
            index += self.lexer.idle_bytes(&text[index..]);
            let Some(&byte) = text.get(index) else { return Ok(size_bytes) };
            if let Err(error) = self.lexer.pass(byte) {
                self.fault = Some(self.progress.fault(error));
                return Ok(index);
            }
            if byte == b'\n' {
                self.progress.finished_lines.update(|lines| lines + 1);
            }
            index += 1;
        }
    }
}

/// Fills the whole buffer, because the parser starts an unfinished token anew after each read.
impl<R: BufRead> Read for TurtleGuard<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut filled = 0;
        while filled < buffer.len() && self.fault.is_none() {
            match self.read_some(&mut buffer[filled..]) {
                Ok(0) => break,
                Ok(size_bytes) => filled += size_bytes,
                Err(error) => self.fault = Some(error),
            }
        }
        self.fault.take_if(|_| filled == 0).map_or(Ok(filled), Err)
    }
}

impl Lexer {
    /// How much of the start of `text` neither changes the state nor ends a line.
    fn idle_bytes(&self, text: &[u8]) -> usize {
        let end = match self.state {
            _ if self.is_escaped => return 0,
            State::Iri => memchr::memchr2(b'>', b'\n', text),
            State::Short { quote } => memchr::memchr3(quote, b'\\', b'\n', text),
            _ => return 0,
        };
        end.unwrap_or(text.len())
    }

    fn pass(&mut self, byte: u8) -> Result<()> {
        if std::mem::take(&mut self.is_escaped) {
            return Ok(());
        }
        self.state = match (self.state, byte) {
            (State::Opening { quote, count: 1 }, _) if byte == quote => {
                State::Opening { quote, count: 2 }
            }
            (State::Opening { quote, .. }, _) if byte == quote => State::Long { quote, count: 0 },
            (State::Opening { quote, count }, _) => {
                self.state = if count == 1 { State::Short { quote } } else { State::Plain };
                return self.pass(byte);
            }
            (State::Comment, b'\n' | b'\r') | (State::Iri, b'>') => State::Plain,
            (State::Comment | State::Iri, _) => return Ok(()),
            (State::Long { quote, count: 2 }, _) | (State::Short { quote }, _) if byte == quote => {
                State::Plain
            }
            (State::Long { quote, count }, _) => {
                self.is_escaped = byte == b'\\';
                State::Long { quote, count: if byte == quote { count + 1 } else { 0 } }
            }
            (state, b'\\') => {
                self.is_escaped = true;
                state
            }
            (State::Plain, b'<') => State::Iri,
            (State::Plain, b'#') => State::Comment,
            (State::Plain, b'"' | b'\'') => State::Opening { quote: byte, count: 1 },
            (State::Plain, b'(' | b'[' | b'{') => {
                self.depth += 1;
                return self.limits.check_nesting("the file", self.depth);
            }
            (State::Plain, b')' | b']' | b'}') => {
                self.depth = self.depth.saturating_sub(1);
                State::Plain
            }
            (state, _) => state,
        };
        Ok(())
    }
}
