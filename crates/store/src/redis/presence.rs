use std::collections::HashMap;

use async_trait::async_trait;
use futures_util::future::{join, join_all, try_join_all};
use redis::cmd;
use trunkline_model::{Address, ConnectionId, Fence, NodeId, Presence, Route};

use super::rows::{listing, parse_listing, parse_routes};
use super::script::{Call, Script, script};
use super::{RedisStore, keys};
use crate::{Claim, Directory, Registration, StoreError};

static REGISTER: Script = script!("clock", "register");
static REVOKE: Script = script!("clock", "revoke");
static EDIT_LISTING: Script = script!("listing_edit");
static UNREGISTER: Script = script!("unregister");

/// A route lives with its identity, and is listed under its node so that it can be found again when
/// the node dies. The two are in different Cluster slots, so the listing is written alongside the
/// route and removed after it.
#[async_trait]
impl Directory for RedisStore {
    async fn register(&self, claims: &[Claim]) -> Vec<Result<Registration, StoreError>> {
        let listing = self.edit_listings("add", claims.iter().map(|claim| &claim.client));
        let together = if self.redis.is_sharded() { 1 } else { CLAIMS_PER_SCRIPT };
        let routes = join_all(claims.chunks(together).map(|claims| self.claim(claims)));
        let (listed, registrations) = join(listing, routes).await;
        match listed {
            Ok(()) => registrations.into_iter().flatten().collect(),
            Err(error) => vec![Err(StoreError::InDoubt(error.to_string())); claims.len()],
        }
    }

    async fn unregister(&self, clients: &[Presence]) -> Result<(), StoreError> {
        let call = |client: &Presence| {
            naming(UNREGISTER.call(&[keys::identity(&client.address, "routes")]), client)
        };
        let calls: Vec<_> = clients.iter().map(call).collect();
        try_join_all(calls.iter().map(|call| self.redis.run::<()>(call))).await?;
        self.edit_listings("remove", clients.iter()).await
    }

    async fn revoke(&self, address: &Address) -> Result<(), StoreError> {
        self.redis.run(&REVOKE.call(&[keys::identity(address, "revoked")])).await
    }

    async fn is_revoked(&self, address: &Address) -> Result<bool, StoreError> {
        self.redis.query(cmd("EXISTS").arg(keys::identity(address, "revoked"))).await
    }

    async fn routes(&self, address: &Address) -> Result<Vec<Route>, StoreError> {
        let rows: Vec<_> =
            self.redis.query(cmd("HGETALL").arg(keys::identity(address, "routes"))).await?;
        parse_routes(address, &rows)
    }

    async fn clients_of(
        &self,
        node: &NodeId,
        prefix: &str,
        after: Option<&Address>,
        limit: usize,
    ) -> Result<Vec<Presence>, StoreError> {
        // No address holds a byte as low as 0x01, and no UTF-8 one as high as 0xff.
        let from =
            after.map(|after| format!("{after}\x01")).unwrap_or_default().max(prefix.to_owned());
        let mut command = cmd("ZRANGEBYLEX");
        command
            .arg(keys::node_clients(node))
            .arg(format!("[{from}"))
            .arg([b"(", prefix.as_bytes(), b"\xff"].concat());
        let members: Vec<String> = self.redis.query(command.arg("LIMIT").arg(0).arg(limit)).await?;
        let clients = members.iter().map(|member| parse_listing(node, member));
        clients.collect::<Option<_>>().ok_or(StoreError::Unreadable("list of clients"))
    }
}

impl RedisStore {
    async fn claim(&self, claims: &[Claim]) -> Vec<Result<Registration, StoreError>> {
        let parts = ["routes", "revoked", "mail-order", "changes"];
        let keys =
            claims.iter().flat_map(|claim| keys::identity_parts(&claim.client.address, &parts));
        let call = claims.iter().fold(REGISTER.call(&keys.collect::<Vec<_>>()), |call, claim| {
            let reception = Some(claim.reception.to_bits()).filter(|&bits| bits != 0);
            naming(call, &claim.client)
                .arg(claim.fence.unwrap_or_default().0)
                .arg(claim.good_since())
                .arg(claim.yields)
                .arg(reception.map(|bits| format!(" {bits}")).unwrap_or_default())
                .arg(claim.most_connections)
        });
        let registration = |answer: Option<(bool, u64, String, bool)>| match answer {
            Some((true, fence, displaced, has_news)) => Registration::Won {
                fence: Fence(fence),
                displaced: displaced.split_whitespace().flat_map(str::parse).collect(),
                has_news,
            },
            Some((false, 0, ..)) => Registration::Crowded,
            Some((false, fence, ..)) => Registration::Lost { to: Fence(fence) },
            None => Registration::Revoked,
        };
        match self.redis.run::<Vec<_>>(&call).await {
            Ok(answers) => answers.into_iter().map(registration).map(Ok).collect(),
            Err(error) => vec![Err(error); claims.len()],
        }
    }

    async fn edit_listings(
        &self,
        verb: &str,
        clients: impl Iterator<Item = &Presence>,
    ) -> Result<(), StoreError> {
        let mut calls = HashMap::new();
        for client in clients {
            let node = &client.connection.node;
            let call = calls
                .remove(node)
                .unwrap_or_else(|| EDIT_LISTING.call(&[keys::node_clients(node)]).arg(verb));
            calls.insert(node, call.arg(listing(client)));
        }
        try_join_all(calls.values().map(|call| self.redis.run::<()>(call))).await.map(drop)
    }
}

/// Adds the arguments that say whose route it is.
fn naming(call: Call, client: &Presence) -> Call {
    let ConnectionId { node, serial } = &client.connection;
    call.arg(client.address.instance().unwrap_or_default()).arg(format!("{node} {serial}"))
}

/// Starting a script costs Redis about as much as one claim does.
const CLAIMS_PER_SCRIPT: usize = 64;
