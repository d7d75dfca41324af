//! Text files as editors and shells really save them.

use std::path::Path;
use std::{fs, io};

/// UTF-8 or UTF-16, with or without a byte-order mark, and with any line ending. The error never
/// quotes the file, which may be a secret.
pub fn read(path: &Path) -> io::Result<String> {
    decode(&fs::read(path)?)
}

/// A file in PEM, with whatever stands around its sections left out of account.
pub fn read_pem(path: &Path) -> io::Result<String> {
    let bytes = fs::read(path)?;
    if let [0x30, 0x81..=0x84 | 0x2e | 0x77, ..] = bytes[..]
        && str::from_utf8(&bytes).is_err()
    {
        return Err(invalid("it is binary (DER or PKCS #12): convert it to PEM with openssl"));
    }
    // Comments may be in any code page.
    let text = decode(&bytes).unwrap_or_else(|_| String::from_utf8_lossy(&bytes).into_owned());
    if text.contains("BEGIN ENCRYPTED PRIVATE KEY") || text.contains("Proc-Type: 4,ENCRYPTED") {
        return Err(invalid("its key has a passphrase: remove that with `openssl pkey`"));
    }
    // Joining files by `cat` can leave a mark in the middle, or two sections on one line.
    let text = text.replace('\u{feff}', "").replace("----------BEGIN", "-----\n-----BEGIN");
    Ok(text
        .lines()
        .map(str::trim)
        .filter(|line| !line.is_empty())
        .flat_map(|line| [line, "\n"])
        .collect())
}

fn decode(bytes: &[u8]) -> io::Result<String> {
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, 0, ..] => {
            return Err(invalid("it is UTF-32, or not text: save it as UTF-8"));
        }
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => str::from_utf8(bytes).map(str::to_owned).map_err(|error| {
            let line = bytes[..error.valid_up_to()].split(|&byte| byte == b'\n').count();
            invalid(format!("line {line} is neither UTF-8 nor UTF-16: save it as UTF-8"))
        })?,
    };
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> io::Result<String> {
    let (pairs, rest) = bytes.as_chunks();
    let text = char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<_, _>>();
    text.ok()
        .filter(|_| rest.is_empty())
        .ok_or_else(|| invalid("its UTF-16 is damaged: save it as UTF-8"))
}

fn invalid(why: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, why.into())
}
