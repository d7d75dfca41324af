//! What clients ask for beyond their services: messages to each other, and who is connected. Each
//! needs an access rule.

mod forward;
mod inventory;

use std::sync::Arc;

use foldhash::HashMap;
use tokio::task::{AbortHandle, JoinSet};
use trunkline_proto::link::v1::{Ask, ask};

use crate::Router;
use crate::cluster::Peer;
use crate::dispatch::{Action, Tally, Terms};

/// The inventories under way for one link. They end with it.
#[derive(Default)]
pub(crate) struct Inventories {
    tasks: JoinSet<u64>,
    by_id: HashMap<u64, AbortHandle>,
}

impl Router {
    pub(crate) fn handle_ask(
        self: &Arc<Self>,
        peer: &Arc<Peer>,
        Ask { id, kind }: Ask,
        inventories: &mut Inventories,
    ) {
        while let Some(ended) = inventories.tasks.try_join_next() {
            if let Ok(id) = ended {
                inventories.by_id.remove(&id);
            }
        }
        match kind {
            Some(ask::Kind::Forward(forward)) => self.forward(peer, id, forward),
            Some(ask::Kind::Inventory(question)) => {
                let (router, peer) = (self.clone(), peer.clone());
                let task = inventories.tasks.spawn(async move {
                    inventory::answer(&router, &peer, id, question).await;
                    id
                });
                inventories.by_id.insert(id, task);
            }
            Some(ask::Kind::Dismiss(address)) => {
                let action = Action::Disconnect { reason: "the session was closed".to_owned() };
                self.dispatch_now(action, Terms::default(), vec![address], &Tally::new(None));
            }
            None => inventories.by_id.remove(&id).iter().for_each(AbortHandle::abort),
        }
    }
}
