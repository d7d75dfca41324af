//! `Disconnect`.

use std::borrow::Cow;
use std::sync::Arc;

use tonic::Status;
use trunkline_model::{Address, Outcome, Scheme, Target};
use trunkline_proto::v1::{DisconnectRequest, DisconnectResponse};
use trunkline_store::StoreError;

use super::{invalid, unavailable};
use crate::Router;
use crate::dispatch::{Action, Tally, Terms};

/// Succeeds only if no connection of the target can have been missed.
pub(super) async fn disconnect(
    router: &Arc<Router>,
    request: DisconnectRequest,
) -> Result<DisconnectResponse, Status> {
    match request.target.parse().map_err(|error| invalid("target", error))? {
        Target::Topic(_) => return Err(invalid("target", "a topic cannot be disconnected")),
        Target::Wildcard(_) if request.revoke => {
            return Err(invalid("target", "a wildcard cannot be revoked"));
        }
        Target::Client(address) => {
            if request.revoke {
                revoke(router, &address).await.map_err(unavailable)?;
            }
            end_sessions(router, address).await.map_err(unavailable)?;
        }
        Target::Wildcard(_) => {}
    }
    let reason = match request.reason.as_str() {
        "" => "disconnected by a backend",
        reason => &reason[..reason.floor_char_boundary(REASON_BYTES)],
    };
    let mut disconnected = 0;
    // A send reaches only an address's newest connection. If that was a login under way, the one that
    // it was to replace is still there, and after a revocation no other can have come.
    for _ in 0..ROUNDS {
        let (count, failure) = close_connections(router, &request.target, reason).await;
        disconnected += count;
        if let Some(why) = failure {
            return Err(unavailable(format!("{disconnected} disconnected, but {why}")));
        }
        if count == 0 || !request.revoke {
            return Ok(DisconnectResponse { disconnected });
        }
    }
    Err(unavailable(format!("{disconnected} disconnected, but more keep logging in")))
}

/// Returns how many it closed, and why any may have been missed.
async fn close_connections(
    router: &Arc<Router>,
    target: &str,
    reason: &str,
) -> (u32, Option<Cow<'static, str>>) {
    let (action, tally) = (Action::Disconnect { reason: reason.to_owned() }, Tally::new(None));
    router.dispatch_now(action, Terms::default(), vec![target.to_owned()], &tally);
    tally.settled().await;
    let (mut closed, mut failure) = (0, None);
    for report in tally.take().into_iter().flat_map(|slot| slot.reports) {
        match report.fate.outcome {
            Outcome::Sent => closed += report.count,
            Outcome::Offline => {}
            _ => failure = Some(report.fate.reason),
        }
    }
    (closed, failure)
}

/// A session that is attached is ended by its node too, and one that is not has only this.
async fn end_sessions(router: &Router, address: Address) -> Result<(), StoreError> {
    let sessions = match address.scheme() {
        Scheme::Mats if address.is_full() => vec![address],
        Scheme::Mats => router.store.sessions(&address).await?,
        _ => Vec::new(),
    };
    for session in &sessions {
        router.store.end_session(session).await?;
    }
    Ok(())
}

/// From here on the store refuses logins. One that it has just accepted may not be in the cache yet.
async fn revoke(router: &Router, address: &Address) -> Result<(), StoreError> {
    router.store.revoke(address).await?;
    for route in router.stored_routes(address).await? {
        router.dispatcher.learn(route);
    }
    Ok(())
}

/// More than any protocol can pass on.
const REASON_BYTES: usize = 1024;

const ROUNDS: usize = 8;
