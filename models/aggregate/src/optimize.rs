//! Reorders a pipeline so that less data moves, and the results stay the same.
//!
//! | Written | Run as |
//! |---|---|
//! | `$match` after a sort, or after a join or an `$unwind` whose result it does not read | before it |
//! | `$skip` or `$limit` after a join | before it |
//! | `$sort` whose rows a `$limit` cuts off | top-k |
//! | `$sort` that only a `$group` sees | a new place for each row, with nothing moved |
//! | `$sort` and `$facet`, at the start | a sort in each facet, where the rules above apply |

use plait_query::Path;

use crate::stage::Stage;
use crate::step::Step;

pub fn optimize(stages: Vec<Stage>) -> Vec<Stage> {
    let mut ordered: Vec<Stage> = Vec::new();
    for stage in stages {
        let passed = ordered.iter().rev().take_while(|earlier| may_precede(&stage, earlier));
        ordered.insert(ordered.len() - passed.count(), stage);
    }
    sort_inside_facets(&mut ordered);
    for index in 0..ordered.len() {
        let (stage, later) = ordered[index..].split_first_mut().expect("the index is inside");
        let Stage::Sort(sort) = stage else { continue };
        sort.most = rows_read_by(later);
        if matches!(later.iter().find(|stage| !stage.is_per_row()), Some(Stage::Group(_))) {
            *stage = Stage::Step(Step::Rank(sort.sort.clone()));
        }
    }
    ordered
}

fn may_precede(stage: &Stage, earlier: &Stage) -> bool {
    match (stage, earlier) {
        (Stage::Step(Step::Match(filter)), earlier) => {
            let is_unread = |path: &Path| !filter.fields().contains(path.top_level_name());
            match earlier {
                Stage::Sort(_) => true,
                Stage::Step(Step::Unwind(unwind)) => unwind.changed_paths().all(is_unread),
                Stage::Join(join) => is_unread(join.target()),
                _ => false,
            }
        }
        (Stage::Skip(_) | Stage::Limit(_), Stage::Join(_)) => true,
        _ => false,
    }
}

/// At the start, each facet is a query of its own on the shards.
fn sort_inside_facets(stages: &mut Vec<Stage>) {
    let steps = stages.iter().map_while(Stage::as_step).count();
    if let [Stage::Sort(sort), Stage::Facet(facets), ..] = &mut stages[steps..] {
        for (_, facet) in facets {
            facet.insert(0, Stage::Sort(sort.clone()));
            *facet = optimize(std::mem::take(facet));
        }
        stages.remove(steps);
    }
}

/// The most rows that `stages` take from their input.
fn rows_read_by(stages: &[Stage]) -> usize {
    stages.iter().rev().fold(usize::MAX, |most, stage| match stage {
        Stage::Limit(limit) => most.min(*limit),
        Stage::Skip(skipped) => most.saturating_add(*skipped),
        Stage::Step(Step::Reshape(..)) | Stage::Join(_) => most,
        _ => usize::MAX,
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::examples::{context, value};
    use crate::parse::StageParser;

    fn plan(pipeline: &str) -> String {
        let stages = crate::operand::array(value(pipeline)).unwrap();
        show(&StageParser::default().pipeline(stages, 0, &context()).unwrap())
    }

    fn show(stages: &[Stage]) -> String {
        let names = stages.iter().map(|stage| match stage {
            Stage::Sort(sort) if sort.most < usize::MAX => format!("top-{}", sort.most),
            Stage::Step(Step::Rank(_)) => "rank".into(),
            Stage::Facet(facets) => {
                facets.iter().map(|facet| format!("({})", show(&facet.1))).collect()
            }
            other => other.name().to_owned(),
        });
        names.collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn stages_move_only_where_no_result_changes() {
        let sort = r#"{"$sort": {"a": 1}}"#;
        let join =
            r#"{"$lookup": {"from": "c", "localField": "a", "foreignField": "b", "as": "j"}}"#;
        let facets = r#"{"$facet": {"page": [{"$limit": 2}], "total": [{"$group": {"_id": 1}}]}}"#;
        for (rest, expected) in [
            (format!(r#"{join}, {{"$match": {{"a": 1}}}}"#), "$match $sort $lookup"),
            (format!(r#"{join}, {{"$match": {{"j.a": 1}}}}"#), "$sort $lookup $match"),
            (format!(r#"{join}, {{"$skip": 3}}, {{"$limit": 2}}"#), "top-5 $skip $limit $lookup"),
            (r#"{"$limit": 2}, {"$match": {}}"#.into(), "top-2 $limit $match"),
            (r#"{"$unwind": "$a"}, {"$limit": 2}"#.into(), "$sort $unwind $limit"),
            (r#"{"$unwind": "$a"}, {"$group": {"_id": 1}}"#.into(), "rank $unwind $group"),
            (r#"{"$skip": 1}, {"$group": {"_id": 1}}"#.into(), "$sort $skip $group"),
            (facets.into(), "(top-2 $limit)(rank $group)"),
        ] {
            assert_eq!(plan(&format!("[{sort}, {rest}]")), expected, "{rest}");
        }
    }
}
