//! Finding an identity's routes when the cache cannot say: from the directory where it can be
//! believed, and otherwise from the nodes themselves.

use std::time::Instant;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::sync::oneshot;
use tokio::time::sleep_until;
use trunkline_model::{Address, Fence, NodeId, Route};
use trunkline_store::StoreError;

use crate::Router;
use crate::cluster::Errand;

pub(super) struct Finding {
    pub(super) routes: Vec<Route>,
    pub(super) coverage: Coverage,
}

/// How far a finding shows that there are no other routes.
pub(super) enum Coverage {
    Complete,
    /// The search stopped on finding this full address.
    Only(Address),
    /// Every known node has answered, but without the store there may be unknown ones.
    KnownNodes,
    /// This node has not answered.
    Lacking(NodeId),
}

impl Router {
    /// `stale` are routes that have been tried in vain.
    pub(super) async fn locate(&self, address: &Address, stale: &[Fence]) -> Finding {
        let is_wanted = |route: &Route| route.address == *address && !stale.contains(&route.fence);
        let began = Instant::now();
        // Before the reading: a directory that is whole by the end of it may not have been at first.
        let (is_reachable, trusted) = {
            let roster = self.roster.read();
            (roster.epoch().is_some(), roster.trusted_epoch(began))
        };

        let mut routes = Vec::new();
        if is_reachable && let Ok(stored) = self.stored_routes(address).await {
            routes = stored;
            routes.retain(|route| route.address != *address || !stale.contains(&route.fence));
            if routes.iter().any(is_wanted) {
                return Finding { routes, coverage: Coverage::Only(address.clone()) };
            }
            // After the reading: had the store been emptied before it, this would show.
            if let Ok(epoch) = self.store.epoch().await {
                if trusted == Some(epoch) && self.roster.read().epoch().is_some() {
                    return Finding { routes, coverage: Coverage::Complete };
                }
                self.survey(began).await;
                let may_lack_nodes_until = self.roster.read().may_lack_nodes_until(began);
                if let Some(until) = may_lack_nodes_until {
                    sleep_until(until.into()).await;
                }
                let is_surveyed = self.roster.read().epoch().is_some();
                return self.ask_nodes(address, routes, is_wanted, is_surveyed).await;
            }
        }
        self.ask_nodes(address, routes, is_wanted, false).await
    }

    /// The directory's routes to live nodes.
    pub(crate) async fn stored_routes(&self, address: &Address) -> Result<Vec<Route>, StoreError> {
        Ok(self.on_live_nodes(self.store.routes(address).await?).await)
    }

    pub(crate) async fn on_live_nodes(&self, mut routes: Vec<Route>) -> Vec<Route> {
        if routes.iter().any(|route| !self.roster.read().has_heard_of(&route.node)) {
            self.survey(Instant::now()).await;
        }
        routes.retain(|route| self.roster.read().peer(&route.node).is_some());
        routes
    }

    /// Has these connections look at what the store holds for them. One that is missed, because it
    /// is logging in or its node has lost a link, looks by itself.
    pub(crate) fn wake(&self, routes: &[Route]) {
        let roster = self.roster.read();
        for route in routes {
            if let Some(peer) = roster.peer(&route.node) {
                peer.submit(Errand::Wake(route.address.clone()), Instant::now());
            }
        }
    }

    async fn ask_nodes(
        &self,
        address: &Address,
        mut routes: Vec<Route>,
        is_wanted: impl Fn(&Route) -> bool,
        knows_all_nodes: bool,
    ) -> Finding {
        let peers = self.roster.read().peers();
        let mut answers: FuturesUnordered<_> = peers
            .into_iter()
            .map(|peer| async move {
                let (reply, answer) = oneshot::channel();
                peer.submit(Errand::Locate(address.clone(), reply), Instant::now());
                answer.await.map_err(|_| peer.id.clone())
            })
            .collect();

        let mut coverage = if knows_all_nodes { Coverage::Complete } else { Coverage::KnownNodes };
        while let Some(answer) = answers.next().await {
            match answer {
                Ok(located) => routes.extend(
                    located
                        .into_iter()
                        .filter(|route| route.address != *address || is_wanted(route)),
                ),
                Err(node) => coverage = Coverage::Lacking(node),
            }
            // A silent node must not hold up a client that another has.
            if routes.iter().any(&is_wanted) {
                return Finding { routes, coverage: Coverage::Only(address.clone()) };
            }
        }
        Finding { routes, coverage }
    }
}
