//! PostgreSQL with documents as `jsonb`, through prepared statements.
//!
//! A lone statement on one row is linearizable at `READ COMMITTED` too, and never has to be sent
//! again, so only transfers ask for `SERIALIZABLE`.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use async_trait::async_trait;
use bytes::Bytes;
use futures::SinkExt;
use plait_tests::{Ports, eventually};
use rustix::process::{Signal, geteuid};
use tempfile::TempDir;
use tokio_postgres::error::SqlState;
use tokio_postgres::types::Json as Jsonb;
use tokio_postgres::{Client, NoTls, Statement};

use super::process::Server;
use super::{Session, System, settle};
use crate::records::{Json, Record, key};

/// It refuses to run as root.
const NOBODY: u32 = 65534;

pub struct Postgres {
    server: Server,
    ports: Ports,
    version: String,
    _folder: TempDir,
}

impl Postgres {
    pub async fn start(clients: u32) -> Result<Self> {
        let (folder, ports) = (TempDir::with_prefix("plait-bench-")?, Ports::reserve());
        if geteuid().is_root() {
            std::os::unix::fs::chown(folder.path(), Some(NOBODY), Some(NOBODY))?;
        }
        let mut initdb = command("initdb", folder.path())?;
        initdb.args(["--username=bench", "--auth=trust", "--encoding=UTF8", "--locale=C"]);
        plait_tests::run(initdb).await.ok();
        let mut postgres = command("postgres", folder.path())?;
        postgres.args([
            format!("--port={}", ports.http.port()),
            format!("--max_connections={}", clients + 8),
        ]);
        // The cache is as large as Plait's, and no checkpoint falls into a run.
        postgres.args(["--listen_addresses=127.0.0.1", "--unix_socket_directories="]);
        postgres.args(["--shared_buffers=256MB", "--work_mem=64MB", "--max_wal_size=8GB"]);
        let server = Server::start(postgres, Signal::QUIT);
        let mut this = Self { server, ports, version: String::new(), _folder: folder };
        let client = eventually("PostgreSQL serves", || async { this.client().await.ok() }).await;
        this.version = client.query_one("SHOW server_version", &[]).await?.get(0);
        Ok(this)
    }

    pub async fn client(&self) -> Result<Client> {
        let port = self.ports.http.port();
        let settings = format!("host=127.0.0.1 port={port} user=bench dbname=postgres");
        let (client, connection) = tokio_postgres::connect(&settings, NoTls).await?;
        tokio::spawn(connection);
        Ok(client)
    }

    /// Each line is an id, a tab and a document with no backslash.
    pub async fn create(&self, table: &str, lines: String) -> Result<()> {
        let client = self.client().await?;
        let create = format!("CREATE TABLE {table} (id text PRIMARY KEY, doc jsonb NOT NULL)");
        client.batch_execute(&create).await?;
        let mut copy = std::pin::pin!(client.copy_in(&format!("COPY {table} FROM STDIN")).await?);
        for chunk in lines.as_bytes().chunks(1 << 20) {
            copy.send(Bytes::copy_from_slice(chunk)).await?;
        }
        copy.finish().await?;
        Ok(client.batch_execute(&format!("VACUUM ANALYZE {table}")).await?)
    }
}

fn command(program: &str, data: &Path) -> Result<Command> {
    let versions = std::fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let installed = versions.map(|version| version.path().join("bin").join(program));
    let program = installed.filter(|path| path.exists()).max().unwrap_or(PathBuf::from(program));
    let mut words: Vec<OsString> = vec![program.into(), "-D".into(), data.into()];
    if geteuid().is_root() {
        // A change of user would otherwise untie the process from this one's life.
        let user =
            format!("setpriv --reuid={NOBODY} --regid={NOBODY} --clear-groups --pdeathsig=keep");
        words.splice(..0, user.split(' ').map(Into::into));
    }
    let mut command = Command::new(&words[0]);
    command.args(&words[1..]).current_dir(data.parent().context("a folder for the data")?);
    Ok(command)
}

#[async_trait(?Send)]
impl System for Postgres {
    fn name(&self) -> String {
        format!("PostgreSQL {}", self.version)
    }

    async fn load(&self, records: u32) -> Result<()> {
        let line = |number| format!("{}\t{}\n", key(number), Record::opening(number).encode());
        self.create("records", (0..records).map(line).collect()).await
    }

    async fn connect(&self, _: u32) -> Result<Box<dyn Session>> {
        let client = self.client().await?;
        let put = "INSERT INTO records VALUES ($1, $2) ON CONFLICT (id) DO UPDATE SET doc = $2";
        let patch = "UPDATE records SET doc = jsonb_set(doc, $2, $3) WHERE id = $1";
        Ok(Box::new(Connection {
            get: client.prepare("SELECT doc FROM records WHERE id = $1").await?,
            put: client.prepare(put).await?,
            replace: client.prepare("UPDATE records SET doc = $2 WHERE id = $1").await?,
            patch: client.prepare(patch).await?,
            client,
        }))
    }

    fn memory_bytes(&self) -> u64 {
        self.server.family_bytes()
    }
}

struct Connection {
    client: Client,
    get: Statement,
    put: Statement,
    replace: Statement,
    patch: Statement,
}

impl Connection {
    async fn store(&self, statement: &Statement, record: &Record) -> Result<()> {
        let rows = self.client.execute(statement, &[&key(record.number), &Jsonb(record)]).await?;
        ensure!(rows == 1, "record {} is missing", record.number);
        Ok(())
    }

    async fn try_transfer(&mut self, [from, to]: [u32; 2], amount: i64) -> Result<()> {
        self.client.batch_execute("BEGIN ISOLATION LEVEL SERIALIZABLE").await?;
        let mut accounts = [self.read(from).await?, self.read(to).await?];
        settle(&mut accounts, amount);
        // One order for all keeps them from waiting out a deadlock.
        accounts.sort_by_key(|account| account.number);
        for account in &accounts {
            self.store(&self.replace, account).await?;
        }
        Ok(self.client.batch_execute("COMMIT").await?)
    }
}

#[async_trait(?Send)]
impl Session for Connection {
    async fn read(&mut self, number: u32) -> Result<Record> {
        let row = self.client.query_one(&self.get, &[&key(number)]).await?;
        Record::decode(number, row.try_get::<_, Jsonb<Json>>(0)?.0.get())
    }

    async fn write(&mut self, record: &Record) -> Result<()> {
        self.store(&self.put, record).await
    }

    async fn update(&mut self, number: u32, field: usize, value: String) -> Result<()> {
        let path = vec!["fields".to_owned(), field.to_string()];
        let rows = self.client.execute(&self.patch, &[&key(number), &path, &Jsonb(value)]).await?;
        ensure!(rows == 1, "record {number} is missing");
        Ok(())
    }

    async fn transfer(&mut self, accounts: [u32; 2], amount: i64) -> Result<()> {
        loop {
            let Err(error) = self.try_transfer(accounts, amount).await else { return Ok(()) };
            let state = error.downcast_ref().and_then(tokio_postgres::Error::code);
            if state != Some(&SqlState::T_R_SERIALIZATION_FAILURE) {
                return Err(error);
            }
            self.client.batch_execute("ROLLBACK").await?;
        }
    }

    async fn total_balance(&mut self) -> Result<i64> {
        let sum = "SELECT sum((doc->'balance')::bigint)::bigint FROM records";
        Ok(self.client.query_one(sum, &[]).await?.try_get(0)?)
    }
}
