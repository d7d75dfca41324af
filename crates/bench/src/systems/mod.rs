//! The systems under test, behind one interface.

mod floor;
mod nats;
mod nchan;
mod trunkline;

use std::sync::Arc;

use anyhow::{Result, bail};
use async_trait::async_trait;
use bytes::Bytes;
use clap::ValueEnum;
use tokio::sync::mpsc;
use tokio::task::JoinSet;

pub use self::floor::serve as serve_floor;
pub use self::trunkline::{Cluster, OwnCluster, Sends, log_in_device};
use crate::audience::{Audience, Order, Progress, Recipient};
use crate::client::Client;
use crate::machine::{Machine, Server};
use crate::plan::{Flow, Setup};

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Contender {
    Trunkline,
    Nats,
    Nchan,
    Floor,
}

impl Contender {
    pub async fn start(
        self,
        machine: &Machine,
        setup: Setup,
        own: &OwnCluster,
    ) -> Result<Box<dyn System>> {
        Ok(match self {
            Self::Trunkline => Box::new(Cluster::start(machine, setup, own).await?),
            Self::Nats => Box::new(nats::Nats::start(machine, setup.flow).await?),
            Self::Nchan => Box::new(nchan::Nchan::start(machine, setup.flow).await?),
            Self::Floor => Box::new(floor::Floor::start(machine).await?),
        })
    }
}

/// Messages enter at one server, and the clients' WebSockets are on another.
#[async_trait]
pub trait System: Sync {
    fn name(&self) -> &str;

    /// All whose CPU counts.
    fn servers(&self) -> &[Server];

    fn servers_mut(&mut self) -> &mut [Server] {
        &mut []
    }

    fn cluster(&self) -> Option<&Cluster> {
        None
    }

    /// Makes a client that can be sent to.
    async fn connect(&self, index: usize) -> Result<Client>;

    async fn publisher(&self, flow: Flow, audience: &Audience) -> Result<Box<dyn Publisher>>;

    /// Waits for the work that follows a delivery, so that it is counted.
    async fn settle(&self) -> Result<()> {
        Ok(())
    }
}

#[async_trait]
pub trait Publisher: Send {
    /// Writes the messages together, as far as the system's protocol allows.
    async fn publish(&mut self, messages: Vec<(Recipient, Bytes)>) -> Result<()>;
}

/// Has the clients send: each to its neighbour, or else to the service.
struct Clients {
    orders: Arc<[mpsc::UnboundedSender<Order>]>,
    neighbours: Option<Arc<[String]>>,
    _service: JoinSet<()>,
}

#[async_trait]
impl Publisher for Clients {
    async fn publish(&mut self, messages: Vec<(Recipient, Bytes)>) -> Result<()> {
        for (recipient, body) in messages {
            let Recipient::One(index) = recipient else { bail!("a client does not broadcast") };
            let to = self.neighbours.as_ref().map(|names| names[index].clone());
            self.orders[(index + usize::from(to.is_some())) % self.orders.len()]
                .send(Order::Message { to, body })?;
        }
        Ok(())
    }
}

/// Runs a task whose end, before the set is dropped, fails the run.
fn watch(
    progress: &Arc<Progress>,
    tasks: &mut JoinSet<()>,
    task: impl Future<Output = Result<std::convert::Infallible>> + Send + 'static,
) {
    let progress = progress.clone();
    tasks.spawn(async move {
        let Err(error) = task.await;
        progress.fail(error);
    });
}
