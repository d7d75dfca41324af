//! When a caller needs its answer.

use std::time::{Duration, Instant};

use tonic::Request;
use trunkline_model::Limits;

/// A little before the call's own deadline: outcomes that are partly UNKNOWN tell the caller more
/// than DEADLINE_EXCEEDED would.
pub(super) fn of<T>(request: &Request<T>) -> Option<Instant> {
    let timeout = parse(request.metadata().get("grpc-timeout")?.to_str().ok()?)?;
    Instant::now().checked_add(timeout - (timeout / 10).min(LONGEST_MARGIN))
}

/// How long a client has to confirm or reply.
pub(super) fn for_client(deadline: Option<Instant>, limits: &Limits) -> Instant {
    let now = Instant::now();
    deadline.map_or(now + limits.confirm_time, |deadline| deadline.min(now + LONGEST_WAIT))
}

fn parse(timeout: &str) -> Option<Duration> {
    let (count, unit) = timeout.split_at_checked(timeout.len().checked_sub(1)?)?;
    let unit = match unit {
        "H" => Duration::from_secs(3600),
        "M" => Duration::from_secs(60),
        "S" => Duration::from_secs(1),
        "m" => Duration::from_millis(1),
        "u" => Duration::from_micros(1),
        "n" => Duration::from_nanos(1),
        _ => return None,
    };
    unit.checked_mul(count.parse().ok()?)
}

const LONGEST_WAIT: Duration = Duration::from_secs(3600);
const LONGEST_MARGIN: Duration = Duration::from_millis(250);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn timeouts_parse_as_grpc_writes_them() {
        assert_eq!(
            ["2M", "1500m", "7u"].map(parse),
            [120_000_000, 1_500_000, 7].map(|micros| Some(Duration::from_micros(micros)))
        );
        assert_eq!(["", "S", "5", "-1S", "5é"].map(parse), [None; 5]);
    }
}
