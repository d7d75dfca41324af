#![no_main]

use std::time::Duration;

use trunkline_fuzz::{Harness, limits, new_id};
use trunkline_protocols::channel::{Answer, ChannelConfig, ChannelSession, DeviceKeys};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let config = ChannelConfig {
        keys: DeviceKeys::new(b"current", None, Some(b"previous")),
        redirect_to: None,
        max_ping_interval: Duration::from_secs(3600),
        limits: limits(),
        new_id,
    };
    let session = ChannelSession::new(config.into());
    Harness { session, serve: |_| Answer::Forgotten, speaks_json: false }.run(input);
});
