#![no_main]

#[path = "../../crates/runtime/src/proxy.rs"]
mod proxy;

use futures_util::FutureExt;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let mut rest = input;
    if let Some(Ok(client)) = proxy::read_header(&mut rest).now_or_never() {
        // What follows a header has no part in it.
        let mut header = &input[..input.len() - rest.len()];
        assert_eq!(proxy::read_header(&mut header).now_or_never().unwrap().unwrap(), client);
    }
});
