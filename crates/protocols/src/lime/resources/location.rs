//! A command's URI: `/path?query`, or `lime://name@domain/path?query`.

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};
use trunkline_model::fold_case;

use crate::lime::{Code, Name, Reason};

#[derive(Clone, Debug)]
pub(in crate::lime) struct Location {
    pub(in crate::lime) owner: Option<Name>,
    /// Decoded, and in lower case.
    pub(super) segments: Vec<String>,
    pub(super) query: Vec<(String, String)>,
}

impl Location {
    pub(in crate::lime) fn parse(uri: &str, domain: &str) -> Result<Self, Reason> {
        let decode = |text| {
            percent_decode_str(text)
                .decode_utf8()
                .map_err(|_| Code::BadMethodOrUri.because("the URI is not UTF-8"))
        };
        let (uri, query) = uri.split_once('?').unwrap_or((uri, ""));
        let (owner, path) = match uri.strip_prefix("lime://") {
            Some(rest) => rest.split_once('/').unwrap_or((rest, "")),
            None => ("", uri),
        };
        let owner = Some(decode(owner)?)
            .filter(|owner| !owner.is_empty())
            .map(|owner| Name::parse(&owner, domain));
        let segments = path
            .split('/')
            .filter(|segment| !segment.is_empty())
            .map(|segment| Ok(fold_case(&decode(segment)?)));
        Ok(Self {
            owner: owner.transpose()?,
            segments: segments.collect::<Result<_, _>>()?,
            query: form_urlencoded::parse(query.as_bytes()).into_owned().collect(),
        })
    }

    /// The resource's.
    pub(in crate::lime) fn name(&self) -> &str {
        self.segments.first().map_or("", String::as_str)
    }

    /// The node that the segments from this one on name, whether or not its slash was escaped.
    pub(super) fn node_from(&self, index: usize, domain: &str) -> Result<Option<Name>, Reason> {
        self.segments
            .get(index..)
            .filter(|rest| !rest.is_empty())
            .map(|rest| Name::parse(&rest.join("/"), domain))
            .transpose()
    }

    /// One spelling for all that name the same thing.
    pub(super) fn path(&self) -> String {
        path(self.segments.iter().map(String::as_str))
    }
}

pub(super) fn path<'a>(segments: impl IntoIterator<Item = &'a str>) -> String {
    const SYNTAX: &AsciiSet =
        &CONTROLS.add(b' ').add(b'"').add(b'#').add(b'%').add(b'/').add(b'?').add(b'\\');
    segments
        .into_iter()
        .map(|segment| format!("/{}", utf8_percent_encode(&fold_case(segment), SYNTAX)))
        .collect()
}

/// Whether the path is `parent`, or lies below it.
pub(super) fn is_within(path: &str, parent: &str) -> bool {
    path.strip_prefix(parent).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}
