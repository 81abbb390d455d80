//! The syntax tree: what a statement says, before any name is resolved.

use crate::Position;

#[derive(Debug, PartialEq, Eq)]
pub enum Statement {
    Query { query: Query, explain: bool },
    Schema(SchemaCommand),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum SchemaCommand {
    CreateIndex {
        name: Option<String>,
        if_not_exists: bool,
        target: Target,
        properties: Vec<String>,
    },
    /// The properties together are unique.
    CreateConstraint {
        name: Option<String>,
        if_not_exists: bool,
        target: Target,
        properties: Vec<String>,
    },
    DropIndex {
        name: String,
        if_exists: bool,
    },
    DropConstraint {
        name: String,
        if_exists: bool,
    },
}

/// What an index or a constraint covers: a label or a type.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Target {
    Nodes(String),
    Relationships(String),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Name {
    pub text: String,
    pub at: Position,
}

/// One branch, or several joined by `UNION`.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Query {
    pub branches: Vec<Vec<Clause>>,
    /// `UNION` rather than `UNION ALL`.
    pub distinct: bool,
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Clause {
    pub kind: ClauseKind,
    pub at: Position,
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub enum ClauseKind {
    Match {
        optional: bool,
        pattern: Vec<PathPattern>,
        filter: Option<Expr>,
    },
    Unwind {
        list: Expr,
        variable: Name,
    },
    With(Box<Projection>),
    Return(Box<Projection>),
    Finish,
    Create(Vec<PathPattern>),
    Merge {
        pattern: PathPattern,
        on_create: Vec<Change>,
        on_match: Vec<Change>,
    },
    /// `SET` and `REMOVE`.
    Change(Vec<Change>),
    Delete {
        detach: bool,
        targets: Vec<Expr>,
    },
    Foreach {
        variable: Name,
        list: Expr,
        body: Vec<Clause>,
    },
    Procedure(Box<ProcedureCall>),
    Subquery {
        optional: bool,
        imports: Imports,
        query: Query,
    },
}

/// The variables that `CALL { ... }` sees.
#[derive(Debug, PartialEq, Eq, Hash)]
pub enum Imports {
    /// Those of a leading `WITH`.
    ByWith,
    All,
    Named(Vec<Name>),
}

/// `CALL name(...)`, and `SHOW`, which calls the procedure `show indexes` or `show constraints`.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct ProcedureCall {
    pub name: Name,
    /// `None` without parentheses.
    pub arguments: Option<Vec<Expr>>,
    pub yields: Yields,
    pub filter: Option<Expr>,
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub enum Yields {
    Unstated,
    All,
    /// Each column with its variable.
    Named(Vec<(Name, Name)>),
}

#[derive(Debug, Default, PartialEq, Eq, Hash)]
pub struct Projection {
    pub distinct: bool,
    pub star: bool,
    pub items: Vec<Item>,
    pub order: Vec<SortKey>,
    pub skip: Option<Expr>,
    pub limit: Option<Expr>,
    pub filter: Option<Expr>,
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Item {
    pub expr: Expr,
    /// The alias, or else the expression as it is written.
    pub name: Name,
    pub is_aliased: bool,
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub struct SortKey {
    pub expr: Expr,
    pub descending: bool,
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub enum Change {
    /// `REMOVE` sets null.
    Property {
        target: Expr,
        key: Expr,
        value: Expr,
    },
    /// `n = map`, or with `keep_others`, `n += map`.
    Properties {
        target: Expr,
        map: Expr,
        keep_others: bool,
    },
    Labels {
        target: Expr,
        labels: Vec<String>,
        add: bool,
    },
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub struct PathPattern {
    pub variable: Option<Name>,
    pub shortest: Option<Shortest>,
    pub start: Element,
    pub hops: Vec<(EdgePattern, Element)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Shortest {
    One,
    All,
}

/// What stands between the brackets of a node or an edge.
#[derive(Debug, Default, PartialEq, Eq, Hash)]
pub struct Element {
    pub variable: Option<Name>,
    pub labels: Option<Labels>,
    /// A map or a parameter.
    pub properties: Option<Expr>,
    pub filter: Option<Expr>,
    pub at: Position,
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub struct EdgePattern {
    pub element: Element,
    pub arrow: Arrow,
    pub length: Option<Length>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Arrow {
    Right,
    Left,
    Either,
}

/// The bounds of `*min..max`, both included.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Length {
    pub min: usize,
    pub max: usize,
}

/// A test of a node's labels or an edge's type.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Labels {
    Name(String),
    /// `%`: any label at all.
    Wildcard,
    Not(Box<Labels>),
    All(Vec<Labels>),
    Any(Vec<Labels>),
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Expr {
    pub kind: ExprKind,
    pub at: Position,
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub enum ExprKind {
    Null,
    Boolean(bool),
    Integer(i64),
    /// The bits of the number.
    Float(u64),
    String(String),
    Parameter(String),
    Variable(String),
    List(Vec<Expr>),
    Map(Vec<(String, Expr)>),
    /// `n {.a, b: 1, .*}`; `.a` is held as `a: n.a`.
    MapProjection {
        base: Box<Expr>,
        all: bool,
        entries: Vec<(String, Expr)>,
    },
    Property(Box<Expr>, String),
    Index(Box<Expr>, Box<Expr>),
    Slice {
        list: Box<Expr>,
        from: Option<Box<Expr>>,
        to: Option<Box<Expr>>,
    },
    HasLabels(Box<Expr>, Labels),
    Unary(Unary, Box<Expr>),
    Logic(Logic, Vec<Expr>),
    /// `a < b <= c` means `a < b AND b <= c`.
    Comparison(Box<Expr>, Vec<(Comparison, Expr)>),
    /// Applied from left to right.
    Arithmetic(Box<Expr>, Vec<(Arithmetic, Expr)>),
    Test(Test, Box<Expr>, Box<Expr>),
    Case {
        subject: Option<Box<Expr>>,
        arms: Vec<(Expr, Expr)>,
        otherwise: Option<Box<Expr>>,
    },
    /// The name is in lower case. `count(*)` has no arguments.
    Call {
        name: String,
        distinct: bool,
        arguments: Vec<Expr>,
    },
    Iteration(Box<Iteration>),
    Reduce(Box<Reduce>),
    /// A pattern as a predicate, or `shortestPath(...)` as a value.
    Pattern(Box<PathPattern>),
    PatternComprehension {
        pattern: Box<PathPattern>,
        filter: Option<Box<Expr>>,
        map: Box<Expr>,
    },
    Subquery(Summary, Box<Query>),
}

impl Expr {
    /// Whether `test` holds for this expression or a part of it, outside patterns and subqueries.
    pub fn contains<'e>(&'e self, test: &mut dyn FnMut(&'e Self) -> bool) -> bool {
        test(self) || self.operands().into_iter().any(|operand| operand.contains(test))
    }

    pub fn operands(&self) -> Vec<&Self> {
        use ExprKind::*;
        match &self.kind {
            Null | Boolean(_) | Integer(_) | Float(_) | String(_) | Parameter(_) | Variable(_) => {
                vec![]
            }
            Pattern(_) | PatternComprehension { .. } | Subquery(..) => vec![],
            List(all) | Logic(_, all) | Call { arguments: all, .. } => all.iter().collect(),
            Map(entries) => seconds(entries).collect(),
            MapProjection { base, entries, .. } => seconds(entries).chain([&**base]).collect(),
            Property(one, _) | HasLabels(one, _) | Unary(_, one) => vec![one],
            Index(left, right) | Test(_, left, right) => vec![left, right],
            Slice { list, from, to } => from.iter().chain(to).chain([list]).map(|b| &**b).collect(),
            Comparison(first, rest) => seconds(rest).chain([&**first]).collect(),
            Arithmetic(first, rest) => seconds(rest).chain([&**first]).collect(),
            Case { subject, arms, otherwise } => {
                let ends = subject.iter().chain(otherwise).map(|end| &**end);
                arms.iter().flat_map(|(when, then)| [when, then]).chain(ends).collect()
            }
            Iteration(it) => it.filter.iter().chain(&it.map).chain([&it.list]).collect(),
            Reduce(reduce) => vec![&reduce.initial, &reduce.list, &reduce.step],
        }
    }
}

fn seconds<T>(pairs: &[(T, Expr)]) -> impl Iterator<Item = &Expr> {
    pairs.iter().map(|(_, expr)| expr)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Unary {
    Not,
    Plus,
    Minus,
    IsNull,
    IsNotNull,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Logic {
    And,
    Or,
    Xor,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Comparison {
    Equal,
    NotEqual,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Arithmetic {
    Add,
    Concatenate,
    Subtract,
    Multiply,
    Divide,
    Modulo,
    Power,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Test {
    In,
    StartsWith,
    EndsWith,
    Contains,
    Matches,
}

impl Comparison {
    pub fn symbol(self) -> &'static str {
        match self {
            Self::Equal => "=",
            Self::NotEqual => "<>",
            Self::Less => "<",
            Self::LessOrEqual => "<=",
            Self::Greater => ">",
            Self::GreaterOrEqual => ">=",
        }
    }
}

impl Test {
    pub fn symbol(self) -> &'static str {
        match self {
            Self::In => "IN",
            Self::StartsWith => "STARTS WITH",
            Self::EndsWith => "ENDS WITH",
            Self::Contains => "CONTAINS",
            Self::Matches => "=~",
        }
    }
}

/// A list comprehension, or with a quantifier, `all(x IN list WHERE ...)` and its kin.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Iteration {
    pub quantifier: Option<Quantifier>,
    pub variable: Name,
    pub list: Expr,
    pub filter: Option<Expr>,
    pub map: Option<Expr>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Quantifier {
    All,
    Any,
    None,
    Single,
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Reduce {
    pub accumulator: Name,
    pub initial: Expr,
    pub variable: Name,
    pub list: Expr,
    pub step: Expr,
}

/// What an expression makes of a subquery's rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Summary {
    Exists,
    Count,
    Collect,
}
