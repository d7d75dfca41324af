#![no_main]

use std::fmt::{Debug, Display};
use std::str::FromStr;

use trunkline_model::{AccessRule, Address, Pattern, Scheme, Target};

libfuzzer_sys::fuzz_target!(|text: &str| {
    for line in text.lines() {
        round_trip::<Target>(line);
        round_trip::<Pattern>(line);
        let _ = line.parse::<AccessRule>();
        // Whatever a client calls itself, it is one client.
        let (identity, instance) = line.split_once(' ').unzip();
        for scheme in Scheme::ALL {
            if let Ok(address) = Address::new(scheme, identity.unwrap_or(line), instance) {
                assert_eq!(address.as_str().parse(), Ok(Target::Client(address.clone())));
                assert_eq!(address.instance().is_some(), instance.is_some());
            }
        }
    }
});

fn round_trip<T: FromStr + Display + Debug + PartialEq>(text: &str) {
    if let Ok(value) = text.parse::<T>() {
        assert_eq!(value.to_string().parse().ok(), Some(value));
    }
}
