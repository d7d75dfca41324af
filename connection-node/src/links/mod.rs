//! The node's links: one gRPC stream to every router.

mod asking;
mod dial;
mod followup;
mod link;
mod requests;
mod roll;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::RwLock;
use tokio::sync::mpsc;
use trunkline_model::{Address, Fence, NodeId, TopicName};
use trunkline_proto::link::v1::{Arrival, Departure, up};

pub use self::dial::LinkCredentials;
pub(crate) use self::dial::keep_linked;
pub(crate) use self::followup::Followup;
pub(crate) use self::link::Link;
use crate::client::Client;

#[derive(Default)]
pub(crate) struct Links {
    open: RwLock<Vec<Arc<Link>>>,
    /// Kept beside the list, because it is read for every delivery.
    has_inbound: AtomicBool,
    /// How many addresses each router's name has.
    expected: RwLock<HashMap<String, usize>>,
}

impl Links {
    pub(crate) fn is_empty(&self) -> bool {
        self.open.read().is_empty()
    }

    /// Whether there is a link for every address of these names.
    pub(crate) fn reach_all(&self, names: &[String]) -> bool {
        let expected = self.expected.read();
        self.open.read().len()
            >= names.iter().map(|name| expected.get(name).map_or(1, |&count| count.max(1))).sum()
    }

    fn expect(&self, name: &str, addresses: usize) {
        self.expected.write().insert(name.to_owned(), addresses);
    }

    pub(crate) fn has_inbound(&self) -> bool {
        self.has_inbound.load(Ordering::Relaxed)
    }

    /// The error says which role is missing.
    pub(crate) fn both_roles(&self) -> Result<(), &'static str> {
        if !self.has_inbound() {
            return Err(NO_INBOUND_RELAY);
        }
        let has_outbound = self.open.read().iter().any(|link| link.router().outbound);
        has_outbound.then_some(()).ok_or("the node has no outbound router")
    }

    pub(crate) fn inbound_relays(&self) -> smallvec::SmallVec<[Arc<Link>; 4]> {
        self.open.read().iter().filter(|link| link.router().inbound).cloned().collect()
    }

    /// Whether a linked relay has a rule that lets the client subscribe.
    pub(crate) fn allows_topic(&self, client: &Address, topic: &TopicName) -> bool {
        self.inbound_relays()
            .iter()
            .any(|link| link.rules.lock().iter().any(|rule| rule.allows_topic(client, topic)))
    }

    /// Tells every router at once. The future waits until each has acted on it, or lost its link.
    pub(crate) fn announce_arrival(
        &self,
        client: &Client,
        fence: Fence,
        displaced: &[NodeId],
    ) -> impl Future<Output = ()> + use<> {
        let displaced = displaced.iter().map(NodeId::to_string).collect();
        let arrival = Arrival { login: Some(client.login(fence)), displaced };
        // Nothing is ever sent: the receiver wakes when the last sender has been dropped.
        let (waiter, mut all_dropped) = mpsc::channel(1);
        for link in self.open.read().iter() {
            link.hold_until_known(client.presence.connection.serial, waiter.clone());
            link.send(up::Kind::Arrival(arrival.clone()));
        }
        // Its departure may have gone out first, and must be the last word.
        if client.fence().is_none() {
            self.announce_departure(client, fence, true);
        }
        async move {
            all_dropped.recv().await;
        }
    }

    pub(crate) fn announce_departure(&self, client: &Client, fence: Fence, superseded: bool) {
        let departure = Departure { login: Some(client.login(fence)), superseded };
        for link in self.open.read().iter() {
            link.send(up::Kind::Departure(departure.clone()));
        }
    }

    /// Returns false if there is a link to that router already.
    fn add(&self, link: &Arc<Link>) -> bool {
        let mut open = self.open.write();
        if open.iter().any(|other| other.router().id == link.router().id) {
            return false;
        }
        open.push(link.clone());
        self.has_inbound.fetch_or(link.router().inbound, Ordering::Relaxed);
        true
    }

    fn remove(&self, link: &Arc<Link>) {
        let mut open = self.open.write();
        open.retain(|other| !Arc::ptr_eq(other, link));
        self.has_inbound.store(open.iter().any(|other| other.router().inbound), Ordering::Relaxed);
    }
}

const NO_INBOUND_RELAY: &str = "the node has no inbound relay";
