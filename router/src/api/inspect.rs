//! What operators ask: about nodes, mailboxes, spools and dead letters.

use std::time::{Duration, UNIX_EPOCH};

use futures_util::future::try_join_all;
use tonic::Status;
use trunkline_model::{Address, ServiceName};
use trunkline_proto::v1::{self, DeadLettersRequest, ReadMailboxRequest};
use trunkline_store::{DeadLetter, Letter, StoreError, Window};

use super::{invalid, unavailable};
use crate::Router;

pub(super) fn nodes(router: &Router) -> Vec<v1::Node> {
    let mut peers = router.roster.read().peers();
    peers.sort_by(|a, b| a.id.cmp(&b.id));
    peers
        .iter()
        .map(|peer| v1::Node {
            id: peer.id.to_string(),
            linked: peer.is_linked(),
            ..peer.load.lock().clone()
        })
        .collect()
}

pub(super) async fn mailbox(
    router: &Router,
    request: &ReadMailboxRequest,
) -> Result<Vec<v1::Letter>, Status> {
    let address: Address = request.address.parse().map_err(|error| invalid("address", error))?;
    let window = Window { after: 0, count: count(request.limit), bytes: PAGE_BYTES };
    let letter = |Letter { id, message }| v1::Letter {
        stored_at: Some((UNIX_EPOCH + Duration::from_micros(id.position)).into()),
        sender: message.sender.as_ref().map(Address::to_string).unwrap_or_default(),
        message: Some(message.into()),
    };
    Ok(router
        .store
        .exchange(&address, &[], window)
        .await
        .map_err(unavailable)?
        .into_iter()
        .map(letter)
        .collect())
}

pub(super) async fn spools(router: &Router) -> Result<Vec<v1::Spool>, Status> {
    let mut services = router.store.services().await.map_err(unavailable)?;
    services.sort_by_key(ServiceName::folded);
    let describe = async |service: ServiceName| {
        let depth = router.store.depth(&service).await?;
        let fullness = depth.fullness(&router.config.limits.get());
        Ok::<_, StoreError>(v1::Spool {
            service: service.folded(),
            events: depth.events,
            bytes: depth.bytes,
            dead_letters: depth.dead_letters,
            fullness,
        })
    };
    try_join_all(services.into_iter().map(describe).collect::<Vec<_>>()).await.map_err(unavailable)
}

pub(super) async fn dead_letters(
    router: &Router,
    request: &DeadLettersRequest,
) -> Result<Vec<v1::DeadLetter>, Status> {
    let service = existing(router, &request.service).await?;
    let letters = router
        .store
        .dead_letters(&service, count(request.limit), PAGE_BYTES)
        .await
        .map_err(unavailable)?;
    let letter = |DeadLetter { event, attempts, reason }| v1::DeadLetter {
        event: Some(v1::Event { attempt: attempts, ..event.into() }),
        reason,
    };
    Ok(letters.into_iter().map(letter).collect())
}

pub(super) async fn replay(router: &Router, request: &DeadLettersRequest) -> Result<u32, Status> {
    let (service, limits) = (existing(router, &request.service).await?, router.config.limits.get());
    Ok(router
        .store
        .replay(&service, count(request.limit), PAGE_BYTES, &limits)
        .await
        .map_err(unavailable)? as u32)
}

async fn existing(router: &Router, name: &str) -> Result<ServiceName, Status> {
    let service = name.parse().map_err(|error| invalid("service", error))?;
    let exists = router.store.services().await.map_err(unavailable)?.contains(&service);
    exists
        .then_some(service)
        .ok_or_else(|| Status::not_found(format!("there is no service {name}")))
}

fn count(limit: u32) -> usize {
    if limit == 0 { 100 } else { limit.min(1000) as usize }
}

/// With one more message of the default largest size, a response is within gRPC's usual 4 MiB.
const PAGE_BYTES: usize = 2 * 1024 * 1024;
