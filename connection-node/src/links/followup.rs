//! The way back to a router that awaits a client's confirmation or reply.

use std::sync::Arc;
use std::time::Instant;

use trunkline_model::Message;
use trunkline_proto::link::v1::{self as link, up};

use super::Link;

/// Dropping it tells the router that there will be neither.
pub(crate) struct Followup {
    link: Arc<Link>,
    word: link::Followup,
    /// When the router stops waiting.
    pub(crate) deadline: Instant,
}

impl Followup {
    pub(super) fn new(link: &Arc<Link>, request: u64, pattern: u32, deadline: Instant) -> Self {
        Self {
            link: link.clone(),
            word: link::Followup { id: request, pattern, confirmed: false, reply: None },
            deadline,
        }
    }

    pub(crate) fn confirm(mut self, reply: Option<Message>) {
        (self.word.confirmed, self.word.reply) = (true, reply.map(Into::into));
    }
}

impl Drop for Followup {
    fn drop(&mut self) {
        self.link.send_after_answers(up::Kind::Followup(std::mem::take(&mut self.word)));
    }
}
