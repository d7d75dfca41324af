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
        let routes = join_all(claims.iter().map(|claim| self.claim(claim)));
        let (listed, registrations) = join(listing, routes).await;
        match listed {
            Ok(()) => registrations,
            Err(error) => vec![Err(StoreError::InDoubt(error.to_string())); claims.len()],
        }
    }

    async fn unregister(&self, clients: &[Presence]) -> Result<(), StoreError> {
        let calls: Vec<_> =
            clients.iter().map(|client| route_call(&UNREGISTER, &["routes"], client)).collect();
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
    async fn claim(&self, claim: &Claim) -> Result<Registration, StoreError> {
        let call =
            route_call(&REGISTER, &["routes", "revoked", "mail-order", "changes"], &claim.client);
        let call = call.arg(claim.fence.unwrap_or_default().0).arg(claim.good_since());
        let reception = Some(claim.reception.to_bits()).filter(|&bits| bits != 0);
        let call = call
            .arg(claim.yields)
            .arg(reception.map(|bits| format!(" {bits}")).unwrap_or_default())
            .arg(claim.most_connections);
        Ok(match self.redis.run::<Option<(bool, u64, Vec<String>, bool)>>(&call).await? {
            Some((true, fence, displaced, has_news)) => Registration::Won {
                fence: Fence(fence),
                displaced: displaced.iter().filter_map(|node| node.parse().ok()).collect(),
                has_news,
            },
            Some((false, 0, ..)) => Registration::Crowded,
            Some((false, fence, ..)) => Registration::Lost { to: Fence(fence) },
            None => Registration::Revoked,
        })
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

fn route_call(script: &'static Script, parts: &[&str], client: &Presence) -> Call {
    let ConnectionId { node, serial } = &client.connection;
    let call = script.call(&keys::identity_parts(&client.address, parts));
    call.arg(client.address.instance().unwrap_or_default()).arg(format!("{node} {serial}"))
}
