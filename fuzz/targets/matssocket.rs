#![no_main]

use std::time::{Duration, Instant};

use trunkline_fuzz::{Harness, limits, new_id, wall_clock};
use trunkline_protocols::matssocket::{
    Answer, MatsConfig, MatsSession, Opened, Peer, Request, Saved,
};
use trunkline_protocols::{Grant, TokenRefusal};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let time = Duration::from_secs(45);
    let config = MatsConfig {
        node_name: "node".into(),
        idle_time: 2 * time,
        request_time: time,
        limits: limits(),
        wall_clock,
        new_id,
    };
    let peer =
        Peer { offers_subprotocol: true, ip: [10, 0, 0, 1].into(), origin: None, cookie: None };
    let session = MatsSession::new(config.into(), peer, Instant::now());
    Harness { session, serve, speaks_json: true }.run(input);
});

fn serve(request: Request) -> Answer {
    match request {
        Request::Check { token, .. } => Answer::Checked(match token.chars().next() {
            Some('e') => Err(TokenRefusal::Expired),
            Some('u') => Err(TokenRefusal::Unavailable),
            user => Ok(Grant {
                user: user.into_iter().collect(),
                issued_at: None,
                good_for: Duration::from_secs(20),
                debug: 3,
            }),
        }),
        Request::Open { new, .. } => {
            Answer::Opened(Some(new.map_or(Opened::Unknown, |(session, _)| Opened::New(session))))
        }
        Request::Save { .. } => Answer::Saved(Some(Saved::Done(Default::default()))),
        Request::Reply { .. } => Answer::Replied(Some(())),
        Request::End(_) => Answer::Ended,
    }
}
