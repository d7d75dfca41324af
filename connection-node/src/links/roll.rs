//! Telling a presence watcher who is here.

use trunkline_model::Pattern;
use trunkline_proto::link::v1::{Roll, RollCall, up};

use super::Link;
use crate::Node;

pub(super) fn answer(node: &Node, link: &Link, call: &RollCall) {
    let Ok(pattern) = call.pattern.parse::<Pattern>() else { return };
    let mut clients = pattern
        .identity()
        .map_or_else(|| node.registry.snapshot(), |identity| node.registry.at(identity).into_vec());
    clients.retain(|client| pattern.matches(&client.presence.address));

    let roll = |logins, is_last| {
        up::Kind::Roll(Roll { watcher: call.watcher, round: call.round, logins, is_last })
    };
    for part in clients.chunks(PART) {
        // A client that is found here has its departure queued after this part, never before.
        link.send_with(|| {
            roll(
                part.iter().filter_map(|client| Some(client.login(client.fence()?))).collect(),
                false,
            )
        });
    }
    link.send(roll(Vec::new(), true));
}

const PART: usize = 1000;
