//! What the protocols that speak JSON share.

use serde::{Deserialize, Deserializer, Serialize};

/// An optional field may be left out, but `null` is not another way to say so.
pub(crate) fn present<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    deserializer: D,
) -> Result<Option<T>, D::Error> {
    T::deserialize(deserializer).map(Some)
}

/// serde would also take an array of the fields' values.
pub(crate) fn object<'a, T: Deserialize<'a>>(json: &'a [u8]) -> Result<T, String> {
    if !json.trim_ascii_start().starts_with(b"{") {
        return Err("expected a JSON object".to_owned());
    }
    serde_json::from_slice(json).map_err(|error| brief(&error))
}

/// An error can quote the input, at any length.
pub(crate) fn brief(error: &serde_json::Error) -> String {
    let mut text = error.to_string();
    text.truncate(text.floor_char_boundary(256));
    text
}

pub(crate) fn to_json(value: &impl Serialize) -> Vec<u8> {
    to_text(value).into()
}

pub(crate) fn to_text(value: &impl Serialize) -> String {
    serde_json::to_string(value).expect("no type here has a map whose keys are not strings")
}

/// Bodies pass through unparsed, and a recipient's parser may be one that recurses.
pub(crate) fn check_depth(json: &[u8], limit: usize) -> Result<(), String> {
    let mut nesting = Nesting::default();
    let is_too_deep = json.iter().any(|&byte| nesting.step(byte) > limit);
    if is_too_deep {
        Err(format!("the JSON nests deeper than max-json-depth ({limit})"))
    } else {
        Ok(())
    }
}

/// Follows the brackets of JSON text, and nothing else of its grammar.
#[derive(Debug, Default)]
pub(crate) struct Nesting {
    depth: usize,
    in_string: bool,
    is_escaped: bool,
}

impl Nesting {
    /// Returns the depth after this byte.
    pub(crate) fn step(&mut self, byte: u8) -> usize {
        match byte {
            _ if self.is_escaped => self.is_escaped = false,
            b'"' => self.in_string = !self.in_string,
            b'\\' => self.is_escaped = self.in_string,
            _ if self.in_string => {}
            b'{' | b'[' => self.depth += 1,
            b'}' | b']' => self.depth = self.depth.saturating_sub(1),
            _ => {}
        }
        self.depth
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn brackets_in_strings_are_not_depth() {
        let json = br#"{"a":"[[\"[[","b\\":[[1],[2]]}"#;
        assert_eq!([check_depth(json, 3).is_ok(), check_depth(json, 2).is_ok()], [true, false]);
    }
}
