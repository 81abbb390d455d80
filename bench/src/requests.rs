//! Point reads, writes and transfers, from many clients at once.

use anyhow::{Result, ensure};
use fastrand::Rng;
use futures::future::try_join_all;
use plait_tests::benchmarks::{Table, median, show_bytes, show_count, show_time};

use crate::Plan;
use crate::load::{Pace, Round, drive, median_rate};
use crate::records::{self, FIELDS_PER_RECORD, OPENING_BALANCE, Popularity, Record};
use crate::systems::{Session, System};

#[derive(Clone, Copy, Debug)]
pub enum Work {
    Reads,
    Writes,
    YcsbA,
    Transfers,
}

/// One system with its clients connected.
pub struct Contender {
    clients: Vec<Client>,
    plan: Plan,
    popularity: Popularity,
}

struct Client {
    session: Box<dyn Session>,
    place: u32,
    random: Rng,
    last_written: Option<Record>,
}

pub async fn compare(
    plan: Plan,
    plait: &dyn System,
    peer: &dyn System,
    works: &[Work],
) -> Result<()> {
    let mut contenders = [Contender::load(plan, plait).await?, Contender::load(plan, peer).await?];
    println!("\n{} beside {}", plait.name(), peer.name());
    let table = Table::start([
        "Work",
        "Plait: per second",
        "Peer: per second",
        "Plait ÷ peer",
        "Plait: p99",
        "Peer: p99",
        "Plait: memory",
        "Peer: memory",
    ]);
    for &work in works {
        let rates = take_turns(&mut contenders, work, Pace::Full).await?;
        let [ours, theirs] = rates.map(|rounds| median_rate(&rounds));
        let paced = take_turns(&mut contenders, work, Pace::PerSecond(theirs / 2.0)).await?;
        let [our_p99, their_p99] = paced.map(|rounds| median(rounds.iter().map(|round| round.p99)));
        table.row([
            format!("{work:?}"),
            show_count(ours as u64),
            show_count(theirs as u64),
            format!("{:.2}", ours / theirs),
            show_time(our_p99),
            show_time(their_p99),
            show_bytes(plait.memory_bytes()),
            show_bytes(peer.memory_bytes()),
        ]);
    }
    Ok(())
}

async fn take_turns(both: &mut [Contender; 2], work: Work, pace: Pace) -> Result<[Vec<Round>; 2]> {
    let mut rounds = [Vec::new(), Vec::new()];
    for _ in 0..both[0].plan.rounds {
        for (contender, rounds) in both.iter_mut().zip(&mut rounds) {
            rounds.push(contender.run(work, pace).await?);
        }
    }
    Ok(rounds)
}

impl Contender {
    pub async fn load(plan: Plan, system: &dyn System) -> Result<Self> {
        system.load(plan.records).await?;
        let connect = async |place| {
            let (session, random) = (system.connect(place).await?, Rng::with_seed(place.into()));
            anyhow::Ok(Client { session, place, random, last_written: None })
        };
        let clients = try_join_all((0..plan.clients).map(connect)).await?;
        Ok(Self { clients, plan, popularity: Popularity::new(plan.records) })
    }

    pub async fn run(&mut self, work: Work, pace: Pace) -> Result<Round> {
        let Self { clients, plan, popularity } = self;
        let operate = async |client: &mut Client| client.operate(work, *plan, popularity).await;
        let round = drive(clients, pace, plan.round, operate).await?;
        for client in clients.iter_mut() {
            if let Some(written) = client.last_written.take() {
                let stored = client.session.read(written.number).await?;
                ensure!(stored.fields == written.fields, "a write of {} is lost", written.number);
            }
        }
        if let Work::Transfers = work {
            let total = clients[0].session.total_balance().await?;
            let expected = OPENING_BALANCE * i64::from(plan.records);
            ensure!(total == expected, "the accounts hold {total}, but began with {expected}");
        }
        Ok(round)
    }
}

impl Client {
    async fn operate(&mut self, work: Work, plan: Plan, popularity: &Popularity) -> Result<()> {
        let Self { session, random, .. } = self;
        match work {
            Work::Reads => session.read(random.u32(..plan.records)).await.map(drop),
            Work::Writes => {
                // Each record has one writer, who therefore knows what it must hold.
                let number = random.u32(..plan.records / plan.clients) * plan.clients + self.place;
                session
                    .write(self.last_written.insert(Record::new(number, OPENING_BALANCE, random)))
                    .await
            }
            Work::YcsbA if random.bool() => session.read(popularity.pick(random)).await.map(drop),
            Work::YcsbA => {
                let (number, field) = (popularity.pick(random), random.usize(..FIELDS_PER_RECORD));
                session.update(number, field, records::field(random)).await
            }
            Work::Transfers => {
                let from = random.u32(..plan.records);
                let to = (from + random.u32(1..plan.records)) % plan.records;
                session.transfer([from, to], random.i64(1..=100)).await
            }
        }
    }
}
