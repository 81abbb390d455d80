//! Errors, named as openCypher names them: `SyntaxError (UndefinedVariable): ...`.

use std::fmt::{self, Display};
use std::hash::{Hash, Hasher};

use plait_core::Error;

/// A byte offset in the statement. All positions are equal, so that two trees are equal if they
/// say the same, wherever they stand.
#[derive(Clone, Copy, Debug, Default, Eq)]
pub struct Position(pub usize);

impl PartialEq for Position {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Hash for Position {
    fn hash<H: Hasher>(&self, _: &mut H) {}
}

impl Position {
    /// Appends the line and the column to the error.
    pub fn locate(self, text: &str, error: Error) -> Error {
        let mut place = Place::default();
        place.advance(text, self);
        Error::new(error.kind, format!("{} {place}", error.detail))
    }
}

/// A position as people count it, in lines and characters.
#[derive(Clone, Copy, Debug, Default)]
pub struct Place {
    offset: usize,
    lines_before: usize,
    columns_before: usize,
}

impl Place {
    /// Moves forward to `position`.
    pub fn advance(&mut self, text: &str, position: Position) {
        for letter in text[self.offset..position.0].chars() {
            self.lines_before += usize::from(letter == '\n');
            self.columns_before = if letter == '\n' { 0 } else { self.columns_before + 1 };
        }
        self.offset = position.0;
    }
}

impl Display for Place {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "(line {}, column {})", self.lines_before + 1, self.columns_before + 1)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    ArgumentError,
    ArithmeticError,
    EntityNotFound,
    ParameterMissing,
    ProcedureError,
    SemanticError,
    SyntaxError,
    TypeError,
}

impl Class {
    /// An error that the statement's text shows.
    pub fn refusal(self, reason: Reason, message: impl Display) -> Error {
        Error::bad_request(format!("{self:?} ({reason:?}): {message}"))
    }

    /// An error that only running the statement shows.
    pub fn failure(self, reason: Reason, message: impl Display) -> Error {
        Error::query_failed(self.refusal(reason, message).detail)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    AmbiguousAggregationExpression,
    ColumnNameConflict,
    CreatingVarLength,
    DeletedEntityAccess,
    DifferentColumnsInUnion,
    DivisionByZero,
    FloatingPointOverflow,
    IntegerOverflow,
    InvalidAggregation,
    InvalidArgumentType,
    InvalidArgumentValue,
    InvalidClauseComposition,
    InvalidDelete,
    InvalidNumberLiteral,
    InvalidNumberOfArguments,
    InvalidParameterUse,
    InvalidRelationshipPattern,
    InvalidUnicodeCharacter,
    InvalidUnicodeLiteral,
    MapElementAccessByNonString,
    MergeReadOwnWrites,
    MissingParameter,
    NegativeIntegerArgument,
    NestedAggregation,
    NoExpressionAlias,
    NonConstantExpression,
    NoSingleRelationshipType,
    NoVariablesInScope,
    NumberOutOfRange,
    ProcedureNotFound,
    RelationshipUniquenessViolation,
    RequiresDirectedRelationship,
    UndefinedVariable,
    UnexpectedSyntax,
    UnknownFunction,
    VariableAlreadyBound,
    VariableTypeConflict,
}

impl Reason {
    /// A `SyntaxError` at a place in `text`.
    pub fn at(self, text: &str, position: Position, message: impl Display) -> Error {
        position.locate(text, Class::SyntaxError.refusal(self, message))
    }
}
