#![no_main]

use std::time::{Duration, Instant};

use trunkline_fuzz::{Harness, limits, new_id, wall_clock};
use trunkline_protocols::cthun::{Answer, CthunConfig, CthunSession, Dialect, Peer};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    for dialect in [Dialect::Cthun, Dialect::Pcp1, Dialect::Pcp2] {
        let config = CthunConfig {
            server_name: "node".into(),
            idle_time: Duration::from_secs(360),
            limits: limits(),
            wall_clock,
            new_id,
        };
        let certificate = Some(("a".into(), wall_clock()));
        let peer = Peer { dialect, certificate, kind: None, is_cpp: false };
        let session = CthunSession::new(config.into(), peer, Instant::now());
        let serve = |_| Answer::Inventory(Ok(vec!["pcp://b/agent".parse().unwrap()]));
        Harness { session, serve, speaks_json: true }.run(input);
    }
});
