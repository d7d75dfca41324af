//! What the two ends of a link agree on.

use std::time::Duration;

use trunkline_model::Limits;

/// A batch is cut once it holds this much. It is never held back to fill.
pub const BATCH_BYTES: usize = 256 * 1024;

/// The largest batch: a full one, then the largest message with the longest list of targets.
pub const MAX_BATCH_BYTES: usize = 2 * Limits::BODY_CEILING;

/// The HTTP/2 window, which bounds what is sent and not yet read.
pub const WINDOW_BYTES: u32 = 4 * 1024 * 1024;

/// Each end sends a batch at least this often.
pub const HEARTBEAT: Duration = Duration::from_secs(1);

/// An end that hears nothing for this long drops the link. It is the process that must speak, not
/// its kernel, so a frozen peer is noticed as surely as a lost network.
pub const SILENCE: Duration = Duration::from_secs(5);

/// The longest that a node waits before it dials a router again.
pub const MAX_REDIAL_PAUSE: Duration = Duration::from_secs(1);
