//! Wide-column tables: declaring one, its rows and cells, and its files.

mod cells;
mod declaration;
mod files;
mod options;
mod read;
mod write;

use crate::api::Routes;

pub fn register(routes: Routes) -> Routes {
    [declaration::register, read::register, write::register, cells::register, files::register]
        .iter()
        .fold(routes, |routes, register| register(routes))
}
