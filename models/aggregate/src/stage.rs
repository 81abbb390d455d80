//! The stages that are run. Parsing spells the others in terms of these.

use plait_query::Fields;

use crate::group::Group;
use crate::join::Join;
use crate::sort::SortStage;
use crate::step::Step;

pub enum Stage {
    Step(Step),
    Group(Group),
    Sort(SortStage),
    Skip(usize),
    Limit(usize),
    Join(Box<dyn Join>),
    Facet(Vec<(String, Vec<Stage>)>),
    Union { collection: String, stages: Vec<Stage> },
}

impl Stage {
    pub fn name(&self) -> &str {
        match self {
            Self::Step(step) => step.name(),
            Self::Group(_) => "$group",
            Self::Sort(_) => "$sort",
            Self::Skip(_) => "$skip",
            Self::Limit(_) => "$limit",
            Self::Join(join) => join.name(),
            Self::Facet(_) => "$facet",
            Self::Union { .. } => "$unionWith",
        }
    }

    pub fn as_step(&self) -> Option<&Step> {
        if let Self::Step(step) = self { Some(step) } else { None }
    }

    /// Whether each result comes of one input row alone, and has a place that starts with that row's.
    pub fn is_per_row(&self) -> bool {
        matches!(self, Self::Step(_) | Self::Join(_))
    }
}

/// The top-level fields that `stages` need of their input, if `wanted` is read of their output.
pub fn fields_for(stages: &[Stage], wanted: &Fields) -> Fields {
    stages.iter().rev().fold(wanted.clone(), |wanted, stage| match stage {
        Stage::Step(step) => step.fields_for(&wanted),
        Stage::Group(group) => group.fields(),
        Stage::Sort(stage) => wanted.union(stage.sort.fields()),
        Stage::Join(join) => wanted.union(&join.fields()),
        Stage::Facet(facets) => facets.iter().fold(Fields::default(), |fields, (_, stages)| {
            fields.union(&fields_for(stages, &Fields::all()))
        }),
        Stage::Skip(_) | Stage::Limit(_) | Stage::Union { .. } => wanted,
    })
}
