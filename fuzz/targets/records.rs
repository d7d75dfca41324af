#![no_main]
#![allow(dead_code, reason = "the store's own files have more than their parsers")]

#[path = "../../crates/store/src/error.rs"]
mod error;
#[path = "../../crates/store/src/record.rs"]
mod record;
#[path = "../../crates/store/src/redis/rows.rs"]
mod rows;

use bytes::Bytes;
use error::StoreError;
use prost::Message;
use trunkline_model::SessionFacts;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let bytes = Bytes::copy_from_slice(input);
    if let Ok(event) = record::decode_event(bytes.clone()) {
        assert_eq!(record::decode_event(record::encode_event(&event).into()), Ok(event));
    }
    if let Ok(message) = record::decode_message(bytes.clone()) {
        assert_eq!(record::decode_message(record::encode_message(&message).into()), Ok(message));
    }
    let _ = record::FactsRecord::decode(bytes).map(SessionFacts::from);

    let (text, node) = (String::from_utf8_lossy(input), "node".parse().unwrap());
    if let Some(client) = rows::parse_listing(&node, &text) {
        assert_eq!(rows::parse_listing(&node, &rows::listing(&client)), Some(client));
    }
    if let Some((instance, routes)) = text.split_once('\n') {
        let _ =
            rows::parse_routes(&"pcp://a".parse().unwrap(), &[(instance.into(), routes.into())]);
    }
});
