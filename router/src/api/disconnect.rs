//! `Disconnect`.

use std::sync::Arc;

use tonic::Status;
use trunkline_model::{Outcome, Target};
use trunkline_proto::v1::{DisconnectRequest, DisconnectResponse};

use super::invalid;
use crate::Router;
use crate::dispatch::{Action, Tally};

/// Succeeds only if no connection of the target can have been missed.
pub(super) async fn disconnect(
    router: &Arc<Router>,
    request: DisconnectRequest,
) -> Result<DisconnectResponse, Status> {
    if request.revoke {
        return Err(Status::unimplemented("revoke is not implemented"));
    }
    if let Target::Topic(_) = request.target.parse().map_err(|error| invalid("target", error))? {
        return Err(invalid("target", "a topic cannot be disconnected"));
    }
    let reason = match request.reason.as_str() {
        "" => "disconnected by a backend",
        reason => &reason[..reason.floor_char_boundary(REASON_BYTES)],
    };
    let tally = Tally::new(None);
    router
        .dispatch(
            Action::Disconnect { reason: reason.to_owned() },
            vec![request.target],
            None,
            &tally,
        )
        .await;
    tally.settled().await;

    let reports: Vec<_> = tally.take().into_iter().flat_map(|slot| slot.reports).collect();
    let disconnected = reports
        .iter()
        .filter(|report| report.fate.outcome == Outcome::Sent)
        .map(|report| report.count)
        .sum();
    match reports
        .iter()
        .find(|report| !matches!(report.fate.outcome, Outcome::Sent | Outcome::Offline))
    {
        Some(failed) => Err(Status::unavailable(format!(
            "{disconnected} disconnected, but {}",
            failed.fate.reason
        ))),
        None => Ok(DisconnectResponse { disconnected }),
    }
}

/// More than any protocol can pass on.
const REASON_BYTES: usize = 1024;
