//! Which cells of a row a request is about.

use std::collections::BTreeSet;

/// All cells, unless narrowed.
#[derive(Clone, Debug, Default)]
pub struct Selection {
    pub family: Option<String>,
    /// Without a family, a name stands for that column in every family, and `family:column` also
    /// for that one cell.
    pub columns: Option<BTreeSet<String>>,
}

impl Selection {
    pub fn is_whole_row(&self) -> bool {
        self.family.is_none() && self.columns.is_none()
    }

    pub(crate) fn contains(&self, family: &str, column: &str) -> bool {
        let qualified = || self.family.is_none().then(|| format!("{family}:{column}"));
        self.family.as_ref().is_none_or(|selected| selected == family)
            && self.columns.as_ref().is_none_or(|columns| {
                columns.contains(column) || qualified().is_some_and(|name| columns.contains(&name))
            })
    }

    /// The columns that are named for `family`.
    pub(crate) fn columns_in(&self, family: &str) -> BTreeSet<&str> {
        let names = self.columns.iter().flatten().map(String::as_str);
        let qualified =
            names.clone().filter_map(|name| name.strip_prefix(family)?.strip_prefix(':'));
        names.chain(qualified.filter(|_| self.family.is_none())).collect()
    }
}
