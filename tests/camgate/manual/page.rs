//! The examples on a page of the manual.

use std::{fs, path::Path};

/// From one heading, of any level, to the next.
pub struct Section {
    pub heading: String,
    pub examples: Vec<Example>,
}

pub enum Example {
    Settings(String),
    /// `shown` is the block of output that follows the commands directly.
    Commands {
        script: String,
        shown: Option<String>,
    },
}

pub fn sections(path: &Path) -> Vec<Section> {
    let page = fs::read_to_string(path).unwrap();
    let mut sections = Vec::new();
    let mut follows_commands = false;
    let mut lines = page.lines().filter(|line| !line.is_empty());
    while let Some(line) = lines.next() {
        let Some(language) = line.strip_prefix("```") else {
            if line.starts_with('#') {
                let heading = line.trim_start_matches(['#', ' ']).into();
                sections.push(Section { heading, examples: Vec::new() });
            }
            follows_commands = false;
            continue;
        };
        let block: Vec<&str> = lines.by_ref().take_while(|line| *line != "```").collect();
        let text = block.join("\n");
        let examples = &mut sections.last_mut().unwrap().examples;
        match (language, examples.last_mut()) {
            ("sh", _) => examples.push(Example::Commands { script: text, shown: None }),
            ("toml", _) => examples.push(Example::Settings(text)),
            (_, Some(Example::Commands { shown, .. })) if follows_commands => *shown = Some(text),
            _ => {}
        }
        follows_commands = language == "sh";
    }
    sections
}

/// Whether the output has the lines that are shown, in their order. Spaces do not count, and `…`
/// stands for anything.
pub fn matches(shown: &str, output: &str) -> bool {
    let squeezed = |text: &str| text.split_whitespace().collect::<String>();
    let output = squeezed(output);
    let mut rest = output.as_str();
    for part in shown.split(['…', '\n']).map(squeezed) {
        let Some(start) = rest.find(&part) else { return false };
        rest = &rest[start + part.len()..];
    }
    true
}
