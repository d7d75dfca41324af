//! Making a client reachable, and unreachable again.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use tokio::time::timeout;
use trunkline_model::{Address, ConnectionId, Fence, Presence, Reception};
use trunkline_protocols::{Close, CloseCause, Login, LoginRefusal};
use trunkline_runtime::admin::Readiness;
use trunkline_store::{Claim, Registration};

use crate::Node;
use crate::client::{Client, Standing};

/// A client's place in the cluster. Dropping it gives the place up.
pub(crate) struct Membership {
    pub(crate) client: Arc<Client>,
    node: Arc<Node>,
    protocol: &'static str,
}

impl Drop for Membership {
    fn drop(&mut self) {
        self.node.retire(&self.client, None);
        self.node.metrics.connections.get_or_create(&[("protocol", self.protocol)]).dec();
    }
}

impl Node {
    /// Succeeds once a send through any router would reach the new connection: the store has it,
    /// the linked routers know of it, and any older connection has let go.
    pub(crate) async fn log_in(
        self: Arc<Self>,
        login: Login,
        ip: IpAddr,
        protocol: &'static str,
    ) -> Result<Membership, LoginRefusal> {
        let began = Instant::now();
        let result = self.admit(login, ip, protocol).await;
        self.metrics.login_time.observe(began.elapsed().as_secs_f64());
        let label = result.as_ref().map_or_else(|refusal| refusal.name(), |_| "accepted");
        self.metrics.logins.get_or_create(&[("result", label)]).inc();
        result
    }

    async fn admit(
        self: &Arc<Self>,
        login: Login,
        ip: IpAddr,
        protocol: &'static str,
    ) -> Result<Membership, LoginRefusal> {
        self.readiness().map_err(|_| LoginRefusal::Unavailable)?;
        if login.is_new && !self.may_enrol(ip) {
            return Err(LoginRefusal::TooManyNew);
        }
        if let Some(predecessor) = &login.predecessor
            && self.store.is_revoked(predecessor).await.map_err(|_| LoginRefusal::Unavailable)?
        {
            return Err(LoginRefusal::Revoked);
        }
        let connection =
            ConnectionId { node: self.config.id.clone(), serial: self.registry.next_serial() };
        let client = Arc::new(Client::new(
            Presence {
                address: login.address,
                connection,
                connected_at: SystemTime::now(),
                ip: Some(ip),
            },
            login.abilities,
            login.reception,
        ));
        if !self.registry.insert(&client) {
            return Err(LoginRefusal::Full);
        }
        self.metrics.connections.get_or_create(&[("protocol", protocol)]).inc();
        let membership = Membership { client: client.clone(), node: self.clone(), protocol };

        let (fence, displaced) = match self
            .registrar
            .register(Claim {
                client: client.presence.clone(),
                fence: None,
                issued_at: login.issued_at,
                yields: login.yields,
                most_connections: self.config.limits.get().identity_connections,
                reception: login.reception,
            })
            .await
        {
            Some(Registration::Won { fence, displaced, has_news }) => {
                if has_news {
                    client.wake();
                }
                (fence, displaced)
            }
            Some(Registration::Revoked) => return Err(LoginRefusal::Revoked),
            Some(Registration::Crowded) => return Err(LoginRefusal::Crowded),
            Some(Registration::Lost { .. }) => return Err(LoginRefusal::Taken),
            None => return Err(LoginRefusal::Unavailable),
        };
        let rival = client.promote(fence).ok_or(LoginRefusal::Unavailable)?;
        // Even a login that has already lost is announced, so that older connections let go.
        let known = self.links.announce_arrival(&client, fence, &displaced);
        self.evict(&client.presence.address, fence.max(rival));
        // A router that is silent for this long finds the client through the store.
        let _ = timeout(ANNOUNCE_TIME, known).await;
        Ok(membership)
    }

    /// Like a login, it succeeds once the store and the linked routers know.
    pub(crate) async fn set_reception(&self, client: &Client, reception: Reception) -> bool {
        let before = client.reception();
        client.set_reception(reception);
        let Some(claim) = client.claim() else { return false };
        let Some(Registration::Won { fence, .. }) = self.registrar.register(claim).await else {
            // It may have been written all the same.
            client.set_reception(before);
            self.lease.recheck_clients();
            return false;
        };
        // Its removal may have been queued first.
        if client.fence().is_none() {
            self.registrar.unregister(&client.presence);
        }
        let _ = timeout(ANNOUNCE_TIME, self.links.announce_arrival(client, fence, &[])).await;
        client.notify(|notices| notices.takes_more = true);
        true
    }

    /// Closes any connection at the address that is older than the fence.
    pub(crate) fn evict(&self, address: &Address, fence: Fence) {
        for client in self.registry.at(address).iter().filter(|client| client.loses_to(fence)) {
            self.retire(
                client,
                Some(Close::new(CloseCause::Superseded, "a newer connection has this address")),
            );
        }
    }

    /// Ends a client's presence, and has its driver close the socket if there is a `close` to tell
    /// it. Returns false if that had been done already.
    pub(crate) fn retire(&self, client: &Arc<Client>, close: Option<Close>) -> bool {
        let superseded = close.as_ref().is_some_and(|close| close.cause == CloseCause::Superseded);
        match client.retire(close) {
            Standing::Retired => return false,
            Standing::Owner(fence) => self.links.announce_departure(client, fence, superseded),
            Standing::Pending { .. } => {}
        }
        self.registrar.unregister(&client.presence);
        self.registry.remove(client);
        true
    }
}

const ANNOUNCE_TIME: Duration = Duration::from_secs(1);
