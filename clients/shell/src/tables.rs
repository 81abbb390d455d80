//! The commands on a table.

use anyhow::{Result, bail};
use plait_client::tables::Selection;
use plait_client::{Database, Method};
use serde_json::Value;

use crate::arguments::Arguments;
use crate::output::{Output, Record, Rows};
use crate::pager::Pager;

pub const COMMANDS: [&str; 4] = ["scan", "get", "put", "delete"];

/// Returns the listing, if the command makes one.
pub async fn run(
    database: &Database,
    output: &Output,
    name: &str,
    command: &str,
    mut arguments: Arguments<'_>,
) -> Result<Option<Pager>> {
    let rows = if output.json { Rows::new } else { flattened };
    match command {
        "scan" => {
            let path = ["tables", name, "rows"];
            return Pager::new(Method::GET, path, arguments.options([])?, rows).map(Some);
        }
        "get" => {
            let key = arguments.word("the key")?;
            arguments.end()?;
            let request = database.request(Method::GET, &["tables", name, "rows", &key]);
            output.rows(rows(vec![request.send().await?.json()?]))?;
        }
        "put" => {
            let (key, cells) = (arguments.word("the key")?, arguments.json("the object of cells")?);
            arguments.end()?;
            database.table(name).patch(&key, &cells).await?;
            output.note("written")?;
        }
        "delete" => {
            let key = arguments.word("the key")?;
            arguments.end()?;
            database.table(name).delete(&key, &Selection::all()).await?;
            output.note("deleted")?;
        }
        _ => bail!("{command:.40} is not a command on a table: see help"),
    }
    Ok(None)
}

/// With a column `family:column` for each cell.
fn flattened(rows: Vec<Value>) -> Rows {
    let flatten = |row: Value| {
        let mut record = Record::from_iter([("key".into(), row["key"].clone())]);
        for (family, columns) in row["cells"].as_object().into_iter().flatten() {
            // A colon in a family's name would make two cells one.
            let family = if family.contains([':', '"']) { &format!("{family:?}") } else { family };
            let cells = columns.as_object().into_iter().flatten();
            record.extend(cells.map(|(column, it)| (format!("{family}:{column}"), it.clone())));
        }
        Value::Object(record)
    };
    Rows::new(rows.into_iter().map(flatten))
}
