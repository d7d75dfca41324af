//! The nodes, as one router sees them: which are alive, and the way to each.

mod errand;
mod followups;
mod link;
mod peer;
mod reaper;
mod roster;
mod survey;

pub(crate) use errand::Errand;
pub(crate) use link::{keep_deadlines, serve_links};
pub(crate) use peer::Peer;
pub(crate) use reaper::keep_reaping;
pub(crate) use roster::Roster;
pub(crate) use survey::{Surveyor, keep_surveying};
