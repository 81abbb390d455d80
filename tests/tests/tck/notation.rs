//! The TCK's way of writing values, and whether a value in a reply is the one written.

use serde_json::Value as Json;

#[derive(Debug)]
pub enum Written {
    /// Null, a boolean, a number or a string. A temporal value is written as its string.
    Plain(Json),
    List(Vec<Written>),
    Map(Vec<(String, Written)>),
    Node(Vec<String>, Box<Written>),
    Relationship(String, Box<Written>),
    /// Nodes and relationships in turn, and for each relationship whether it points forward.
    Path(Vec<Written>, Vec<bool>),
}

impl Written {
    pub fn read(text: &str) -> Self {
        let mut reader = Reader(text);
        let value = reader.value();
        assert!(reader.0.trim().is_empty(), "more than a value in {text}");
        value
    }

    /// As a parameter.
    pub fn to_json(&self) -> Json {
        match self {
            Self::Plain(json) => json.clone(),
            Self::List(items) => items.iter().map(Self::to_json).collect(),
            Self::Map(entries) => {
                entries.iter().map(|(key, it)| (key.clone(), it.to_json())).collect()
            }
            _ => panic!("{self:?} cannot be a parameter"),
        }
    }

    /// An integer is never a float.
    pub fn is(&self, json: &Json, lists_in_any_order: bool) -> bool {
        let is = |written: &Self, json: &Json| written.is(json, lists_in_any_order);
        match (self, json) {
            (Self::Plain(plain), _) => plain == json,
            (Self::List(items), Json::Array(found)) => {
                pair_up(items, found, !lists_in_any_order, is)
            }
            (Self::Map(entries), Json::Object(found)) => {
                let has =
                    |(key, value): &(String, Self)| found.get(key).is_some_and(|it| is(value, it));
                entries.len() == found.len() && entries.iter().all(has)
            }
            (Self::Node(labels, properties), _) => {
                let has_labels = |found: &Vec<Json>| pair_up(labels, found, false, |a, b| b == a);
                json["labels"].as_array().is_some_and(has_labels)
                    && is(properties, &json["properties"])
            }
            (Self::Relationship(kind, properties), _) => {
                json["type"] == *kind && is(properties, &json["properties"])
            }
            (Self::Path(parts, forward), Json::Array(found)) => {
                let points = |(hop, &forward): (usize, &bool)| {
                    let (start, end) =
                        if forward { (2 * hop, 2 * hop + 2) } else { (2 * hop + 2, 2 * hop) };
                    found[2 * hop + 1]["startNodeElementId"] == found[start]["elementId"]
                        && found[2 * hop + 1]["endNodeElementId"] == found[end]["elementId"]
                };
                pair_up(parts, found, true, is) && forward.iter().enumerate().all(points)
            }
            _ => false,
        }
    }
}

/// Whether each of one list has a partner of its own in the other.
pub fn pair_up<A, B>(
    one: &[A],
    other: &[B],
    in_order: bool,
    fits: impl Fn(&A, &B) -> bool,
) -> bool {
    let mut free: Vec<&B> = other.iter().collect();
    let mut take_partner = |item: &A| {
        let candidates = if in_order { 1 } else { free.len() };
        let place = free.iter().take(candidates).position(|candidate| fits(item, candidate));
        place.map(|place| free.remove(place)).is_some()
    };
    one.len() == other.len() && one.iter().all(&mut take_partner)
}

struct Reader<'t>(&'t str);

impl<'t> Reader<'t> {
    fn eat(&mut self, symbol: &str) -> bool {
        self.0.trim_start().strip_prefix(symbol).map(|rest| self.0 = rest).is_some()
    }

    fn expect(&mut self, symbol: &str) {
        assert!(self.eat(symbol), "expected {symbol} at {}", self.0);
    }

    fn take_while(&mut self, test: impl Fn(char) -> bool) -> &'t str {
        let (taken, rest) = self.0.split_at(self.0.find(|it| !test(it)).unwrap_or(self.0.len()));
        self.0 = rest;
        taken
    }

    fn name(&mut self) -> String {
        if self.eat("`") {
            let name = self.take_while(|letter| letter != '`').to_owned();
            self.expect("`");
            return name;
        }
        self.0 = self.0.trim_start();
        self.take_while(|letter| letter.is_alphanumeric() || letter == '_').to_owned()
    }

    fn until<T>(&mut self, close: &str, item: fn(&mut Self) -> T) -> Vec<T> {
        let mut items = Vec::new();
        while !self.eat(close) {
            if !items.is_empty() {
                self.expect(",");
            }
            items.push(item(self));
        }
        items
    }

    fn value(&mut self) -> Written {
        if self.eat("[:") {
            Written::Relationship(self.name(), self.properties("]"))
        } else if self.eat("[") {
            Written::List(self.until("]", Self::value))
        } else if self.eat("{") {
            Written::Map(self.until("}", Self::entry))
        } else if self.eat("(") {
            let labels = std::iter::from_fn(|| self.eat(":").then(|| self.name())).collect();
            Written::Node(labels, self.properties(")"))
        } else if self.eat("<") {
            self.path()
        } else if self.eat("'") {
            Written::Plain(self.string().into())
        } else {
            self.0 = self.0.trim_start();
            Written::Plain(plain(self.take_while(|it| it.is_alphanumeric() || "+-.".contains(it))))
        }
    }

    fn entry(&mut self) -> (String, Written) {
        let key = self.name();
        self.expect(":");
        (key, self.value())
    }

    fn properties(&mut self, close: &str) -> Box<Written> {
        if self.eat(close) {
            return Written::Map(Vec::new()).into();
        }
        let map = self.value();
        self.expect(close);
        map.into()
    }

    fn path(&mut self) -> Written {
        let (mut parts, mut forward) = (vec![self.value()], Vec::new());
        while !self.eat(">") {
            let is_forward = !self.eat("<");
            self.expect("-");
            parts.push(self.value());
            self.expect(if is_forward { "->" } else { "-" });
            parts.push(self.value());
            forward.push(is_forward);
        }
        Written::Path(parts, forward)
    }

    fn string(&mut self) -> String {
        let (mut string, mut letters) = (String::new(), self.0.chars());
        loop {
            match letters.next().expect("a closing quote") {
                '\'' => break,
                '\\' => match letters.next().expect("an escape") {
                    'n' => string.push('\n'),
                    't' => string.push('\t'),
                    escaped @ ('\'' | '\\') => string.push(escaped),
                    other => string.extend(['\\', other]),
                },
                letter => string.push(letter),
            }
        }
        self.0 = letters.as_str();
        string
    }
}

fn plain(word: &str) -> Json {
    match word {
        "null" => Json::Null,
        "true" | "false" => (word == "true").into(),
        // JSON has no such numbers, so a reply has them as strings.
        "NaN" => word.into(),
        "Inf" | "-Inf" => format!("{word}inity").into(),
        _ => match word.parse::<i64>() {
            Ok(integer) => integer.into(),
            Err(_) => word.parse::<f64>().unwrap_or_else(|_| panic!("`{word}` is no value")).into(),
        },
    }
}
