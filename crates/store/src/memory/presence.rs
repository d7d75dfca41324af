use std::collections::{BTreeMap, HashMap};
use std::ops::Bound;

use async_trait::async_trait;
use trunkline_model::{Address, ConnectionId, Fence, NodeId, Presence, Reception, Route};

use super::{MemoryStore, after};
use crate::{Claim, Directory, Registration, StoreError};

#[derive(Default)]
pub(super) struct Table {
    routes: BTreeMap<Address, Vec<(Fence, ConnectionId, Reception)>>,
    listings: HashMap<NodeId, BTreeMap<Address, Vec<Presence>>>,
    /// With when, in microseconds.
    revoked: HashMap<Address, u64>,
}

impl Table {
    fn claim(
        &mut self,
        claim @ Claim { client, fence, .. }: &Claim,
        has_news: bool,
    ) -> Registration {
        let listings = self.listings.entry(client.connection.node.clone()).or_default();
        let listed = listings.entry(client.address.clone()).or_default();
        if !listed.contains(client) {
            listed.push(client.clone());
        }

        if self.revoked.get(client.address.identity()).is_some_and(|&at| at >= claim.good_since()) {
            return Registration::Revoked;
        }
        let identity = client.address.identity();
        let siblings = beginning_with(&self.routes, identity, None)
            .filter(|(other, _)| other.identity() == identity)
            .count();
        if fence.is_none()
            && !self.routes.contains_key(&client.address)
            && siblings >= claim.most_connections as usize
        {
            return Registration::Crowded;
        }
        let routes = self.routes.entry(client.address.clone()).or_default();
        let others = routes.iter().filter(|(_, connection, _)| *connection != client.connection);
        let highest = others.clone().map(|&(fence, ..)| fence).max().unwrap_or_default();
        let displaced = others.map(|(_, connection, _)| connection.node.clone()).collect();
        let fence = fence.unwrap_or_else(|| Fence(after(highest.0)));
        if highest >= fence || (claim.yields && highest != Fence::default()) {
            return Registration::Lost { to: highest };
        }
        routes.retain(|(_, connection, _)| *connection != client.connection);
        routes.push((fence, client.connection.clone(), claim.reception));
        Registration::Won { fence, displaced, has_news }
    }

    fn remove(&mut self, client: &Presence) {
        if let Some(routes) = self.routes.get_mut(&client.address) {
            routes.retain(|(_, connection, _)| *connection != client.connection);
            if routes.is_empty() {
                self.routes.remove(&client.address);
            }
        }
        let Some(listings) = self.listings.get_mut(&client.connection.node) else { return };
        let Some(listed) = listings.get_mut(&client.address) else { return };
        listed.retain(|other| other != client);
        if listed.is_empty() {
            listings.remove(&client.address);
        }
    }
}

#[async_trait]
impl Directory for MemoryStore {
    async fn register(&self, claims: &[Claim]) -> Vec<Result<Registration, StoreError>> {
        let mut table = self.directory.lock();
        let has_news =
            |address: &Address| self.has_mail(address) || self.changes.lock().contains_key(address);
        claims.iter().map(|claim| Ok(table.claim(claim, has_news(&claim.client.address)))).collect()
    }

    async fn unregister(&self, clients: &[Presence]) -> Result<(), StoreError> {
        let mut table = self.directory.lock();
        clients.iter().for_each(|client| table.remove(client));
        Ok(())
    }

    async fn revoke(&self, address: &Address) -> Result<(), StoreError> {
        self.directory.lock().revoked.insert(address.bare(), after(0));
        Ok(())
    }

    async fn is_revoked(&self, address: &Address) -> Result<bool, StoreError> {
        Ok(self.directory.lock().revoked.contains_key(address.identity()))
    }

    async fn routes(&self, address: &Address) -> Result<Vec<Route>, StoreError> {
        let (table, identity) = (self.directory.lock(), address.identity());
        let instances = beginning_with(&table.routes, identity, None)
            .filter(|(address, _)| address.identity() == identity);
        let routes = instances.flat_map(|(address, routes)| {
            routes.iter().map(|(fence, owner, reception)| Route {
                address: address.clone(),
                node: owner.node.clone(),
                fence: *fence,
                reception: *reception,
            })
        });
        Ok(routes.collect())
    }

    async fn clients_of(
        &self,
        node: &NodeId,
        prefix: &str,
        after: Option<&Address>,
        limit: usize,
    ) -> Result<Vec<Presence>, StoreError> {
        let table = self.directory.lock();
        let listed = table
            .listings
            .get(node)
            .into_iter()
            .flat_map(|listings| beginning_with(listings, prefix, after));
        Ok(listed.flat_map(|(_, clients)| clients).take(limit).cloned().collect())
    }
}

fn beginning_with<'a, T>(
    map: &'a BTreeMap<Address, T>,
    prefix: &'a str,
    after: Option<&'a Address>,
) -> impl Iterator<Item = (&'a Address, &'a T)> {
    let start = after
        .map(Address::as_str)
        .filter(|&after| after >= prefix)
        .map_or(Bound::Included(prefix), Bound::Excluded);
    map.range::<str, _>((start, Bound::Unbounded))
        .take_while(move |(address, _)| address.as_str().starts_with(prefix))
}
