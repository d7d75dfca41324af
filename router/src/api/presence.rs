//! `ListPresence`: a merge of the live nodes' listings in the store, so no silent node can hold it up.

use std::cmp::Reverse;
use std::time::{Duration, Instant};

use futures_util::future::try_join_all;
use prost::Message;
use tokio::time::sleep;
use tonic::Status;
use trunkline_model::{Address, NodeId, Pattern, Presence, Scheme};
use trunkline_proto::v1::{self, ListPresenceRequest, ListPresenceResponse};
use trunkline_store::StoreError;

use super::{invalid, unavailable};
use crate::Router;

pub(crate) async fn list(
    router: &Router,
    request: ListPresenceRequest,
) -> Result<ListPresenceResponse, Status> {
    let pattern = pattern(&request.pattern)?;
    let after = Some(request.page_token)
        .filter(|token| !token.is_empty())
        .map(|token| token.parse::<Address>());
    let after =
        after.transpose().map_err(|_| invalid("page_token", "it is not one that was given out"))?;
    let size = if request.page_size == 0 { DEFAULT_PAGE } else { request.page_size.min(MAX_PAGE) }
        as usize;

    let give_up_at = Instant::now() + RESTORE_TIME;
    loop {
        router.survey(Instant::now()).await;
        let (trusted, peers) = {
            let roster = router.roster.read();
            roster.epoch().ok_or_else(|| Status::unavailable("the store cannot be reached"))?;
            (roster.trusted_epoch(Instant::now()), roster.peers())
        };
        if let Some(epoch) = trusted {
            let nodes: Vec<_> = peers.iter().map(|peer| peer.id.clone()).collect();

            let page = read_page(router, &nodes, &pattern, after.clone(), size)
                .await
                .map_err(unavailable)?;
            if router.store.epoch().await.map_err(unavailable)? == epoch {
                return with_sessions(router, page).await.map_err(unavailable);
            }
        }
        if Instant::now() >= give_up_at {
            return Err(Status::unavailable("a node has yet to publish its clients"));
        }
        sleep(RESTORE_PAUSE).await;
    }
}

async fn with_sessions(
    router: &Router,
    mut page: ListPresenceResponse,
) -> Result<ListPresenceResponse, StoreError> {
    let describe = async |client: &mut v1::Presence| {
        if let Ok(session) = client.address.parse()
            && let Some(facts) = router.store.session_facts(&session).await?
        {
            (client.app_name, client.app_version, client.active_at) =
                (facts.app_name, facts.app_version, Some(facts.active_at.into()));
        }
        Ok::<_, StoreError>(())
    };
    let sessions =
        page.clients.iter_mut().filter(|client| client.address.starts_with(Scheme::Mats.prefix()));
    try_join_all(sessions.map(describe).collect::<Vec<_>>()).await?;
    Ok(page)
}

/// An empty pattern matches everyone.
pub(super) fn pattern(text: &str) -> Result<Pattern, Status> {
    if text.is_empty() {
        Ok(Pattern::EVERYONE)
    } else {
        text.parse().map_err(|error| invalid("pattern", error))
    }
}

/// The token is the last address considered, so paging neither skips nor repeats a client that stays.
async fn read_page(
    router: &Router,
    nodes: &[NodeId],
    pattern: &Pattern,
    mut after: Option<Address>,
    size: usize,
) -> Result<ListPresenceResponse, StoreError> {
    let (mut page, mut bytes) = (ListPresenceResponse::default(), 0);
    for _ in 0..MAX_READS {
        // Each node's share of what the page lacks, and of enough more to show whether it is the last.
        let limit = (size + 2 - page.clients.len()).div_ceil(nodes.len().max(1)).max(MIN_READ);
        let reads = nodes
            .iter()
            .map(|node| router.store.clients_of(node, pattern.prefix(), after.as_ref(), limit));
        let (clients, is_last) = merge(try_join_all(reads).await?, limit);
        for client in clients {
            let address = client.address.clone();
            if pattern.matches(&address) {
                if page.clients.len() == size || bytes > PAGE_BYTES {
                    page.next_page_token = after.map(|after| after.to_string()).unwrap_or_default();
                    return Ok(page);
                }
                let client = v1::Presence::from(client);
                bytes += client.encoded_len()
                    + if address.scheme() == Scheme::Mats { FACTS_BYTES } else { 0 };
                page.clients.push(client);
            }
            after = Some(address);
        }
        if is_last {
            return Ok(page);
        }
    }
    page.next_page_token = after.map(|after| after.to_string()).unwrap_or_default();
    Ok(page)
}

/// Merges listings as far as all of them are known, and says whether that is to the end. A client
/// that has moved may be in two, and the newer connection counts.
fn merge(listings: Vec<Vec<Presence>>, limit: usize) -> (Vec<Presence>, bool) {
    let cut_short = listings.iter().filter(|listing| listing.len() >= limit);
    let horizon =
        cut_short.filter_map(|listing| listing.last()).map(|client| client.address.clone()).min();
    let mut clients: Vec<_> = listings.into_iter().flatten().collect();
    clients.retain(|client| horizon.as_ref().is_none_or(|horizon| client.address <= *horizon));
    clients.sort_by(|a, b| {
        (&a.address, Reverse(a.connected_at)).cmp(&(&b.address, Reverse(b.connected_at)))
    });
    clients.dedup_by(|later, first| later.address == first.address);
    (clients, horizon.is_none())
}

const DEFAULT_PAGE: u32 = 1000;
const MAX_PAGE: u32 = 10_000;
/// Within gRPC's usual limit of 4 MiB.
const PAGE_BYTES: usize = 3 * 1024 * 1024;
/// The most that a session adds to its entry.
const FACTS_BYTES: usize = 300;
const MIN_READ: usize = 128;
/// A pattern that few match gets a short page and a token, not an endless scan.
const MAX_READS: usize = 256;
const RESTORE_TIME: Duration = Duration::from_secs(4);
const RESTORE_PAUSE: Duration = Duration::from_millis(50);

#[cfg(test)]
mod tests {
    use std::time::UNIX_EPOCH;

    use trunkline_model::ConnectionId;

    use super::*;

    fn client(name: &str, second: u64) -> Presence {
        let connection = ConnectionId { node: "n".parse().unwrap(), serial: second };
        Presence {
            address: format!("pcp://{name}/x").parse().unwrap(),
            connection,
            connected_at: UNIX_EPOCH + Duration::from_secs(second),
            ip: None,
        }
    }

    #[test]
    fn a_merge_stops_where_a_listing_was_cut_and_keeps_the_newer_of_two() {
        let listings = vec![
            vec![client("a", 1), client("b", 1), client("c", 1)],
            vec![client("b", 2), client("z", 1)],
        ];
        assert_eq!(
            merge(listings.clone(), 3),
            (vec![client("a", 1), client("b", 2), client("c", 1)], false)
        );
        assert_eq!(
            merge(listings, 4),
            (vec![client("a", 1), client("b", 2), client("c", 1), client("z", 1)], true)
        );
    }
}
