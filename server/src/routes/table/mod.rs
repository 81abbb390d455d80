//! Wide-column tables: declaring one, its rows, and its files.

mod declaration;
mod files;
mod rows;

use crate::api::Routes;

pub fn register(routes: Routes) -> Routes {
    files::register(rows::register(declaration::register(routes)))
}
