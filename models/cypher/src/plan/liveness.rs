//! Walks a program backwards to find what each step must still deliver.

use super::{Method, Op, Program, Step};
use crate::HashSet;
use crate::expr::Slot;
use crate::query::Action;

/// Marks the dead columns, drops the steps that fill only such, and sets the imports. If the reader
/// of the rows does not care how often each comes, paths need not be told apart.
pub(super) fn prune(program: &mut Program, mut repeats_matter: bool) {
    let mut live: HashSet<Slot> = program.outputs.iter().copied().chain(program.origin).collect();
    let mut steps = Vec::new();
    while let Some(Step { mut op, .. }) = program.steps.pop() {
        if matches!(op, Op::Let(slot, _) if !live.contains(&slot)) {
            continue;
        }
        narrow(&mut op, &live, repeats_matter);
        let (defines, reads) = (op.defines(), op.reads());
        let mut dead: Vec<Slot> = defines.iter().chain(&reads).copied().collect();
        dead.retain(|slot| !live.contains(slot));
        dead.sort_unstable();
        dead.dedup();
        live.extend(reads);
        for slot in defines {
            live.remove(&slot);
        }
        repeats_matter = repeats_matter_before(&op, repeats_matter);
        steps.push(Step { op, dead });
    }
    steps.reverse();
    program.steps = steps;
    program.imports = live.into_iter().filter(|slot| Some(*slot) != program.origin).collect();
    program.imports.sort_unstable();
}

fn narrow(op: &mut Op, live: &HashSet<Slot>, repeats_matter: bool) {
    match op {
        Op::Apply { programs, slots, .. } => {
            for program in programs {
                let mut is_live = slots.iter().map(|slot| live.contains(slot));
                program.outputs.retain(|_| is_live.next() == Some(true));
                prune(program, repeats_matter);
            }
            slots.retain(|slot| live.contains(slot));
        }
        Op::Merge(_, search) => prune(search, true),
        Op::Traverse(method @ Method::Trails, traversal)
            if !repeats_matter
                && traversal.length.min <= 1
                && !live.contains(&traversal.hop.slot) =>
        {
            *method = Method::Reach;
        }
        _ => {}
    }
}

fn repeats_matter_before(op: &Op, matter_after: bool) -> bool {
    match op {
        Op::Action(Action::Distinct(_)) => false,
        Op::Action(Action::Aggregate { aggregates, .. }) => {
            aggregates.iter().any(|it| !it.distinct && it.aggregator.counts_repeats())
        }
        Op::Action(Action::Page { .. }) => true,
        _ => matter_after || op.writes() || op.expressions().iter().any(|expr| expr.is_random()),
    }
}
