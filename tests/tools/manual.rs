//! The manual says what the code does.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use super::finish;
use crate::rig::{project, trunkline};

/// Each flag of the servers, with its default.
async fn flags() -> BTreeMap<String, Option<String>> {
    let mut flags = BTreeMap::new();
    for server in ["router", "node"] {
        let help = finish(trunkline().args([server, "--help"]), 0).await;
        for entry in help.split("\n      --").skip(1) {
            let words = entry.split_whitespace().collect::<Vec<_>>();
            let default = words
                .join(" ")
                .split_once("[default: ")
                .map(|(_, rest)| rest.split(']').next().unwrap().to_owned());
            // A default that is put in words, or a switch's, is not compared.
            flags.insert(
                words[0].to_owned(),
                default.filter(|value| !value.contains(' ') && value != "false"),
            );
        }
    }
    flags
}

#[tokio::test]
async fn the_page_of_settings_has_every_flag_with_its_default_and_no_other() {
    let (page, mut flags) =
        (fs::read_to_string(project("docs/settings.md")).unwrap(), flags().await);
    flags.remove("config");
    flags.insert("api-keys".to_owned(), None);
    for row in
        page.lines().filter(|line| line.starts_with("| `") && !line.starts_with("| `TRUNKLINE_"))
    {
        let cells: Vec<_> = row.split('|').map(|cell| cell.trim().replace('`', "")).collect();
        let defaults: Vec<_> = cells[cells.len() - 3].split(", ").collect();
        for (index, name) in cells[1].split(", ").enumerate() {
            if let Some(default) =
                flags.remove(name).unwrap_or_else(|| panic!("there is no setting {name}"))
            {
                assert_eq!(defaults.get(index), Some(&default.as_str()), "the default of {name}");
            }
        }
    }
    assert!(flags.is_empty(), "not in the manual: {flags:?}");
}

#[test]
fn every_link_leads_somewhere() {
    let has_heading = |file: &Path, anchor: &str| {
        let slug = |heading: &str| {
            heading
                .to_lowercase()
                .replace(' ', "-")
                .replace(|letter: char| !letter.is_alphanumeric() && letter != '-', "")
        };
        fs::read_to_string(file).unwrap().lines().any(|line| {
            line.starts_with('#') && slug(line.trim_start_matches(['#', ' '])) == anchor
        })
    };
    let pages = fs::read_dir(project("docs"))
        .unwrap()
        .map(|file| file.unwrap().path())
        .filter(|path| path.extension().is_some_and(|ending| ending == "md"));
    for page in pages.chain(["README.md", "CONTRIBUTING.md"].map(project)) {
        let text = fs::read_to_string(&page).unwrap();
        for link in text
            .split("](")
            .skip(1)
            .map(|rest| rest.split(')').next().unwrap())
            .filter(|link| !link.contains("://"))
        {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let file = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            assert!(
                file.exists() && (anchor.is_empty() || has_heading(&file, anchor)),
                "{page:?} links to {link}"
            );
        }
    }
}
