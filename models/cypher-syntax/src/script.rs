//! Scripts: statements that end in semicolons, read as the text arrives.

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ScriptStatement {
    /// From its first token, and without its semicolon.
    pub text: String,
    /// The line of the script on which it starts, from 1.
    pub line: usize,
}

/// Cuts a script into statements. It passes over the lines `:begin` and `:commit`, which scripts
/// for Neo4j's shell have. Any other command of that shell comes out as a statement, which the
/// parser then refuses.
#[derive(Debug, Default)]
pub struct Splitter {
    text: String,
    state: State,
    lines_passed: usize,
    first_line: usize,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum State {
    #[default]
    Code,
    /// A slash, which may start a comment.
    Slash,
    Quoted(char),
    Escaped(char),
    LineComment,
    BlockComment,
    /// A star, which may end a block comment.
    Star,
    ShellCommand,
}

impl Splitter {
    /// The statements that this piece of the script completes.
    pub fn push(&mut self, piece: &str) -> Vec<ScriptStatement> {
        piece.chars().filter_map(|letter| self.read(letter)).collect()
    }

    /// The last statement, if no semicolon follows it.
    pub fn finish(mut self) -> Option<ScriptStatement> {
        match self.state {
            State::Slash => self.keep('/'),
            // An open comment may have swallowed statements, so the parser gets to complain.
            State::BlockComment | State::Star if self.text.is_empty() => {
                "/*".chars().for_each(|letter| self.keep(letter));
            }
            _ => {}
        }
        self.take()
    }

    /// The size of the statement that is not yet complete.
    pub fn pending_bytes(&self) -> usize {
        self.text.len()
    }

    fn read(&mut self, letter: char) -> Option<ScriptStatement> {
        let statement = match (self.state, letter) {
            (State::Slash, '/' | '*') => {
                self.state = if letter == '/' { State::LineComment } else { State::BlockComment };
                self.keep_if_started('/');
                self.keep_if_started(letter);
                None
            }
            (State::Slash, _) => {
                self.keep('/');
                self.read_code(letter)
            }
            (State::Code, _) => self.read_code(letter),
            (State::ShellCommand, '\n' | ';') => {
                self.state = State::Code;
                self.take()
            }
            (state, _) => {
                self.state = state.after(letter);
                self.keep_if_started(letter);
                None
            }
        };
        self.lines_passed += usize::from(letter == '\n');
        statement
    }

    fn read_code(&mut self, letter: char) -> Option<ScriptStatement> {
        self.state = match letter {
            '/' => State::Slash,
            '\'' | '"' | '`' => State::Quoted(letter),
            ':' if self.text.is_empty() => State::ShellCommand,
            _ => State::Code,
        };
        match letter {
            ';' => return self.take(),
            '/' => {}
            _ if letter.is_whitespace() || letter == '\u{feff}' => self.keep_if_started(letter),
            _ => self.keep(letter),
        }
        None
    }

    fn keep(&mut self, letter: char) {
        if self.text.is_empty() {
            self.first_line = self.lines_passed + 1;
        }
        self.text.push(letter);
    }

    fn keep_if_started(&mut self, letter: char) {
        if !self.text.is_empty() {
            self.text.push(letter);
        }
    }

    fn take(&mut self) -> Option<ScriptStatement> {
        let text = std::mem::take(&mut self.text);
        let is = |command| text.trim_end().eq_ignore_ascii_case(command);
        let is_statement = !["", ":begin", ":commit"].into_iter().any(is);
        is_statement.then_some(ScriptStatement { text, line: self.first_line })
    }
}

impl State {
    /// The next state inside a string, a name or a comment.
    fn after(self, letter: char) -> Self {
        match (self, letter) {
            (Self::Quoted(quote), '\\') if quote != '`' => Self::Escaped(quote),
            (Self::Quoted(quote), _) if letter == quote => Self::Code,
            (Self::Escaped(quote), _) => Self::Quoted(quote),
            (Self::LineComment, '\n' | '\r') | (Self::Star, '/') => Self::Code,
            (Self::BlockComment | Self::Star, '*') => Self::Star,
            (Self::Star, _) => Self::BlockComment,
            _ => self,
        }
    }
}
