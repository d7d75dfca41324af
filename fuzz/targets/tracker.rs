#![no_main]

#[path = "../../connection-node/src/wire/tracker.rs"]
mod tracker;

use tracker::{FrameTracker, may_park};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    if let [piece, stream @ ..] = input {
        assert_eq!(rests(stream, usize::from(*piece) + 1), rests(stream, 1));
    }
});

/// Where a connection could park, and whether it was refused, if the stream came in such pieces.
fn rests(stream: &[u8], piece_bytes: usize) -> (Vec<usize>, bool) {
    let (mut tracker, mut at, mut rests) = (FrameTracker::default(), 0, Vec::new());
    while at < stream.len() {
        let Ok(taken) = tracker.advance(&stream[at..stream.len().min(at + piece_bytes)], 300)
        else {
            return (rests, true);
        };
        assert!(taken > 0);
        at += taken;
        rests.extend(may_park(&tracker, true, false).then_some(at));
    }
    (rests, false)
}
