//! A listing that is read page by page.

use anyhow::{Context, Result};
use plait_client::{Database, Method};
use serde_json::value::to_raw_value;
use serde_json::{Value, from_str};

use crate::arguments::Members;
use crate::output::{Output, Rows};

/// At a terminal, where `more` asks for the next.
const SHOWN_ROWS: usize = 50;
const PAGE_ROWS: usize = 1000;

pub struct Pager {
    path: [String; 3],
    /// A `POST` takes the options in its body, and a `GET` in its URL.
    method: Method,
    options: Members,
    /// What the option `limit` still allows. Unlike the server's, it counts all pages.
    left: usize,
    rows_of: fn(Vec<Value>) -> Rows,
}

impl Pager {
    pub fn new(
        method: Method,
        path: [&str; 3],
        mut options: Members,
        rows_of: fn(Vec<Value>) -> Rows,
    ) -> Result<Self> {
        let limit = options.remove("limit").map(|limit| from_str(limit.get()));
        let left = limit.transpose().context("limit is a whole number")?.unwrap_or(usize::MAX);
        Ok(Self { path: path.map(Into::into), method, options, left, rows_of })
    }

    /// Prints everything or, at a terminal, one page. Returns itself if there is more.
    pub async fn print(mut self, database: &Database, output: &Output) -> Result<Option<Self>> {
        let is_watched = output.width.is_some();
        let mut count = 0;
        while self.left > 0 {
            let size = self.left.min(if is_watched { SHOWN_ROWS } else { PAGE_ROWS });
            self.options.insert("limit".into(), to_raw_value(&size)?);
            let mut page = self.fetch(database).await?;
            let member = if self.method == Method::GET { "rows" } else { "documents" };
            let mut records: Vec<Value> = serde_json::from_value(page[member].take())?;
            records.truncate(self.left);
            (count, self.left) = (count + records.len(), self.left - records.len());
            output.rows((self.rows_of)(records))?;
            if let Some(plan) = page.get("explain") {
                output.note(&format!("{plan:#}"))?;
            }
            if page["cursor"].is_null() {
                break;
            }
            self.options.insert("cursor".into(), to_raw_value(&page["cursor"])?);
            if is_watched && self.left > 0 {
                output.count(count, "; type more for the next")?;
                return Ok(Some(self));
            }
        }
        output.count(count, "").map(|()| None)
    }

    async fn fetch(&self, database: &Database) -> Result<Value> {
        let path = self.path.each_ref().map(String::as_str);
        let mut request = database.request(self.method.clone(), &path);
        if self.method == Method::GET {
            for (name, value) in &self.options {
                let text = from_str(value.get()).unwrap_or_else(|_| value.get().to_owned());
                request = request.query(name, text);
            }
        } else {
            request = request.json(&self.options);
            if !self.may_write() {
                request = request.read_only();
            }
        }
        Ok(request.send().await?.json()?)
    }

    /// A write must not be repeated without a key.
    fn may_write(&self) -> bool {
        let merges = |stages: Vec<Members>| stages.iter().any(|it| it.contains_key("$merge"));
        self.options.get("pipeline").is_some_and(|it| from_str(it.get()).is_ok_and(merges))
    }
}
