//! Patterns and label expressions.

use plait_core::Result;

use super::Parser;
use crate::Reason;
use crate::ast::{Arrow, EdgePattern, Element, ExprKind, Labels, Length, PathPattern, Shortest};
use crate::lex::Kind;

const SHORTEST: [(&str, Shortest); 2] =
    [("shortestPath", Shortest::One), ("allShortestPaths", Shortest::All)];

impl Parser<'_> {
    /// Tells `(a)--(b)` from arithmetic: a node, a whole edge, and the start of another node.
    pub(super) fn is_pattern_at(&self, open: usize) -> bool {
        if !self.is_at(open, "(") {
            return false;
        }
        let inside = open + 1 + usize::from(self.is_name_at(open + 1));
        if ![")", ":", "{", "WHERE"].iter().any(|next| self.is_at(inside, next)) {
            return false;
        }
        let mut index = self.token(open).partner + 1;
        let mut pass = |symbol| {
            let found = self.is_at(index, symbol);
            index = if found { self.token(index).partner + 1 } else { index };
            found
        };
        let [_, dash, _, second_dash, _, node] = ["<", "-", "[", "-", ">", "("].map(&mut pass);
        dash && second_dash && node
    }

    pub(super) fn is_shortest_path(&self) -> bool {
        SHORTEST.iter().any(|(name, _)| self.is(name))
    }

    pub(super) fn path_pattern(&mut self) -> Result<PathPattern> {
        let variable = if self.is_ahead(1, "=") { Some(self.name()?) } else { None };
        self.next += usize::from(variable.is_some());
        if self.is_any(&["SHORTEST", "ANY", "ALL"]) {
            return Err(self.unsupported("a path selector (use shortestPath or allShortestPaths)"));
        }
        let shortest = self.eat_one_of(&SHORTEST);
        let mut parentheses = 0;
        while self.is_ahead(1, "(") && self.eat("(") {
            parentheses += 1;
        }
        if shortest.is_some() && parentheses == 0 {
            return Err(self.expected("a pattern in parentheses"));
        }
        let start = self.node_pattern()?;
        let mut hops = Vec::new();
        while self.is("-") || self.is("<") && self.is_ahead(1, "-") {
            hops.push((self.edge_pattern()?, self.node_pattern()?));
        }
        for _ in 0..parentheses {
            self.expect(")")?;
            self.refuse_quantifier()?;
        }
        Ok(PathPattern { variable, shortest, start, hops })
    }

    fn refuse_quantifier(&self) -> Result<()> {
        if self.is_any(&["{", "+", "*"]) || self.is("(") && self.is_ahead(1, "(") {
            return Err(self.unsupported("a quantified path pattern (use -[*min..max]-)"));
        }
        Ok(())
    }

    fn node_pattern(&mut self) -> Result<Element> {
        let mut node = self.element_head("(")?;
        self.element_tail(&mut node, ")")?;
        if self.is("(") {
            self.refuse_quantifier()?;
        }
        Ok(node)
    }

    fn edge_pattern(&mut self) -> Result<EdgePattern> {
        let mut element = Element { at: self.position(), ..Element::default() };
        let mut length = None;
        let points_left = self.eat("<");
        self.expect("-")?;
        if self.is("[") {
            element = self.element_head("[")?;
            length = self.after("*", |parser| parser.bounds("..", 1))?;
            if self.is_any(&["..", "-"]) || self.peek(0).kind == Kind::Number {
                let message = "a length is written `*`, `*2` or `*1..3`, and is not negative";
                return Err(self.error(Reason::InvalidRelationshipPattern, message));
            }
            self.element_tail(&mut element, "]")?;
        }
        self.expect("-")?;
        let arrow = match (points_left, self.eat(">")) {
            (true, false) => Arrow::Left,
            (false, true) => Arrow::Right,
            _ => Arrow::Either,
        };
        if length.is_some() || element.filter.is_some() {
            self.refuse_quantifier()?;
        }
        Ok(EdgePattern { element, arrow, length: length.or(self.quantifier()?) })
    }

    /// `+`, `*`, `{2}` or `{1,3}` after an edge.
    fn quantifier(&mut self) -> Result<Option<Length>> {
        if !self.eat("{") {
            let min = self.eat_one_of(&[("+", 1), ("*", 0)]);
            return Ok(min.map(|min| Length { min, max: usize::MAX }));
        }
        let length = self.bounds(",", 0)?;
        self.expect("}").map(|()| Some(length))
    }

    fn element_head(&mut self, open: &str) -> Result<Element> {
        let at = self.position();
        self.expect(open)?;
        let is_named = self.is_name_at(self.next) && !self.is("WHERE");
        let variable = is_named.then(|| self.name()).transpose()?;
        let labels = self.is(":").then(|| self.labels()).transpose()?;
        Ok(Element { variable, labels, at, ..Element::default() })
    }

    fn element_tail(&mut self, element: &mut Element, close: &str) -> Result<()> {
        if self.is("{") || self.peek(0).kind == Kind::Parameter {
            element.properties = Some(self.atom()?);
        }
        element.filter = self.after("WHERE", |parser| parser.nested(Self::expression))?;
        self.expect(close)
    }

    fn bounds(&mut self, separator: &str, least: usize) -> Result<Length> {
        let min = self.length_bound()?;
        let max = if self.eat(separator) { self.length_bound()? } else { min };
        Ok(Length { min: min.unwrap_or(least), max: max.unwrap_or(usize::MAX) })
    }

    fn length_bound(&mut self) -> Result<Option<usize>> {
        if self.peek(0).kind != Kind::Number {
            return Ok(None);
        }
        match self.number(false)? {
            ExprKind::Integer(bound) => Ok(usize::try_from(bound).ok()),
            _ => Err(self.error(Reason::InvalidRelationshipPattern, "a length is a whole number")),
        }
    }

    /// `:A:B`, `:A|B`, `:A&!(B|C)`
    pub(super) fn labels(&mut self) -> Result<Labels> {
        let mut all = Vec::new();
        while self.eat(":") {
            all.push(self.label_choice()?);
        }
        Ok(joined(all, Labels::All))
    }

    fn label_choice(&mut self) -> Result<Labels> {
        let mut any = Vec::new();
        loop {
            let mut all = vec![self.label()?];
            while self.eat("&") {
                all.push(self.label()?);
            }
            any.push(joined(all, Labels::All));
            if self.bar == Some(self.next) || !self.eat("|") {
                return Ok(joined(any, Labels::Any));
            }
            self.eat(":");
        }
    }

    fn label(&mut self) -> Result<Labels> {
        if self.eat("!") {
            Ok(Labels::Not(self.nested(Self::label)?.into()))
        } else if self.eat("%") {
            Ok(Labels::Wildcard)
        } else if self.eat("(") {
            let inner = self.nested(Self::label_choice)?;
            self.expect(")").map(|()| inner)
        } else if self.is("$") || self.peek(0).kind == Kind::Parameter {
            Err(self.unsupported("a label or a type that is computed"))
        } else {
            Ok(Labels::Name(self.name()?.text))
        }
    }
}

fn joined(mut parts: Vec<Labels>, join: fn(Vec<Labels>) -> Labels) -> Labels {
    if parts.len() == 1 { parts.remove(0) } else { join(parts) }
}

impl Labels {
    /// The names of `:A:B`, or `None` if this is anything but labels that must all be there.
    pub fn required(&self) -> Option<Vec<String>> {
        match self {
            Self::Name(name) => Some(vec![name.clone()]),
            Self::All(all) => {
                Some(all.iter().map(Self::required).collect::<Option<Vec<_>>>()?.concat())
            }
            _ => None,
        }
    }

    /// The names of `:A|B`, or `None` if this is anything but a choice of names.
    pub fn alternatives(&self) -> Option<Vec<String>> {
        match self {
            Self::Name(name) => Some(vec![name.clone()]),
            Self::Any(any) => {
                Some(any.iter().map(Self::alternatives).collect::<Option<Vec<_>>>()?.concat())
            }
            _ => None,
        }
    }
}
