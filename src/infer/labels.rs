//! A model's labels, in the forms that people have them in.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::LazyLock,
};

use regex::Regex;
use saphyr_parser::{Event, Parser};
use serde::Deserialize;

use crate::domain::{Error, Result, text};

#[derive(Clone, Debug, Deserialize)]
#[serde(untagged, expecting = "a list of labels, or the name of a file with one to a line")]
pub enum Labels {
    List(Vec<String>),
    File(String),
    /// Each is in the place of its class already, whatever the first class is.
    #[serde(skip)]
    Numbered(Vec<String>),
}

/// The label of a class that a model never gives.
pub const UNUSED: &str = "unused";
const MOST_CLASSES: usize = 100_000;

/// Whether it only holds the place of class 0, as in the lists that come with TensorFlow's models.
pub fn is_filler(label: &str) -> bool {
    [UNUSED, "background", "???"].contains(&&*label.trim_matches('_').to_lowercase())
}

#[expect(clippy::unwrap_used, reason = "the patterns are constants")]
fn pattern(source: &str) -> Regex {
    Regex::new(source).unwrap()
}

/// A line that only a whole `data.yaml` has.
static SETTING: LazyLock<Regex> = LazyLock::new(|| pattern(r"^(names\s*:|nc\s*:\s*\d)"));
/// `0: person`, or `- person`. A ratio such as `1:10` is neither.
static ITEM: LazyLock<Regex> =
    LazyLock::new(|| pattern(r#"^(?:(['"]?\d+['"]?)\s*:(\s.*|\D.*|)|-\s.*)$"#));
/// A top-level key whose value is in brackets or braces.
static OPENING: LazyLock<Regex> = LazyLock::new(|| pattern(r"^\w+\s*:\s*[\[{]"));
/// A quoted text or a comment, in which a bracket is only a character.
static INERT: LazyLock<Regex> = LazyLock::new(|| pattern(r#"'[^']*'|"[^"]*"|(?:^|\s)#.*"#));
/// A quoted text, and the number before it if it has one.
static PYTHON_ITEM: LazyLock<Regex> = LazyLock::new(|| {
    pattern(r#"(?:['"]?(\d+)['"]?\s*:\s*)?('(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"#)
});
static PYTHON_ESCAPE: LazyLock<Regex> = LazyLock::new(|| pattern(r#"\\(['"\\])"#));

/// One entry of TensorFlow's label map, up to any entries inside it.
static MAP_ITEM: LazyLock<Regex> = LazyLock::new(|| {
    pattern(r#"(?m)(?:^|\})[\s,;]*item\s*:?\s*\{((?:'[^'\n]*'|"[^"\n]*"|[^{}]|\{[^{}]*\})*)"#)
});
static MAP_FIELD: LazyLock<Regex> = LazyLock::new(|| {
    pattern(r#"\{[^{}]*\}|#.*|(\w+)\s*:\s*(?:(\d+)|'((?:[^'\\]|\\.)*)'|"((?:[^"\\]|\\.)*)")"#)
});

impl Labels {
    /// One to a line, a `data.yaml` or the part of one that holds the names, or a label map.
    pub fn read(bytes: &[u8]) -> Result<Self> {
        let text = text::decode(bytes)?.replace("\r\n", "\n").replace('\r', "\n");
        if MAP_ITEM.is_match(&text) {
            return from_label_map(&text).map(Self::Numbered);
        }
        let labels = match as_yaml(&text) {
            Some(yaml) => from_yaml(&yaml)?,
            None => without_numbers(text.trim().split('\n').map(str::trim).collect()),
        };
        // A blank line within the list would shift every label after it.
        match labels.iter().position(String::is_empty) {
            Some(index) => Err(Error::invalid(format!(
                "label {} is empty; write one label on each line",
                index + 1
            ))),
            None => Ok(Self::List(labels)),
        }
    }

    /// From a dictionary or a list as Python prints it, such as `{0: 'nut', 1: "o'ring"}`.
    pub(super) fn from_python(printed: &str) -> Option<Self> {
        let mut labels = BTreeMap::new();
        for (place, item) in PYTHON_ITEM.captures_iter(printed).enumerate() {
            let number = item.get(1).and_then(|number| number.as_str().parse().ok());
            let unquoted = &item[2][1..item[2].len() - 1];
            let label = PYTHON_ESCAPE.replace_all(unquoted, "$1");
            labels.insert(number.unwrap_or(place), label.into_owned());
        }
        in_order(labels).ok().filter(|labels| !labels.is_empty()).map(Self::List)
    }
}

/// Teachable Machine writes `0 nut`. In `0 mm` and `1 mm`, the numbers are all that tells them apart.
fn without_numbers(lines: Vec<&str>) -> Vec<String> {
    let bare = lines.iter().enumerate().map(|(class, line)| {
        let (number, label) = line.split_once(char::is_whitespace)?;
        (number.parse() == Ok(class)).then(|| label.trim())
    });
    let bare: Option<Vec<_>> = bare.collect();
    let bare = bare.filter(|labels| BTreeSet::from_iter(labels).len() == lines.len());
    bare.unwrap_or(lines).into_iter().map(String::from).collect()
}

/// From entries such as `item { id: 1 name: 'nut' }`, whose numbers may have gaps.
fn from_label_map(text: &str) -> Result<Vec<String>> {
    let mut labels = BTreeMap::<usize, String>::new();
    for item in MAP_ITEM.captures_iter(text) {
        let mut fields = BTreeMap::new();
        for field in MAP_FIELD.captures_iter(&item[1]) {
            let mut parts = field.iter().skip(1).flatten().map(|part| part.as_str());
            fields.extend(parts.next().zip(parts.next()));
        }
        let class = fields.get("id").and_then(|id| id.parse().ok()).filter(|id| *id < MOST_CLASSES);
        let name = fields.get("display_name").or(fields.get("name")).filter(|it| !it.is_empty());
        let (Some(class), Some(name)) = (class, name) else {
            return Err(Error::invalid("each item of a label map needs an id and a name"));
        };
        if labels.insert(class, PYTHON_ESCAPE.replace_all(name, "$1").into_owned()).is_some() {
            return Err(Error::invalid(format!("class {class} is named twice")));
        }
    }
    let count = labels.last_key_value().map_or(0, |(last, _)| last + 1);
    Ok((0..count).map(|class| labels.remove(&class).unwrap_or(UNUSED.into())).collect())
}

/// The text as a whole `data.yaml`, if it is one or a part of one.
fn as_yaml(text: &str) -> Option<String> {
    let is_content = |line: &&str| !line.is_empty() && !line.starts_with('#');
    let lines: Vec<&str> = text.lines().map(str::trim).filter(is_content).collect();
    let (first, last) = (lines.first()?, lines.last()?);
    if lines.iter().any(|line| SETTING.is_match(line)) {
        return Some(with_lists_indented(&text.replace('\t', "  ")));
    }
    // `[ok]` and `[bad]` on two lines are labels. One list opens only once.
    let opens = |line: &&str| line.starts_with(['[', '{']);
    if opens(first) && last.ends_with([']', '}']) && !lines[1..].iter().any(opens) {
        return Some(format!("names: {}", lines.join("\n ")));
    }
    if !lines.iter().all(|line| ITEM.is_match(line)) {
        return None;
    }
    // Lines that were copied out of a file have lost some of their indentation.
    let mut yaml = String::from("names:");
    for line in lines {
        let item = ITEM.captures(line)?;
        match (item.get(1), item.get(2)) {
            (Some(number), Some(label)) => {
                yaml += &format!("\n {}: {}", number.as_str(), label.as_str().trim());
            }
            _ => yaml += &format!("\n {line}"),
        }
    }
    Some(yaml)
}

/// Python's reader lets a list in brackets go on at the left margin, and the standard does not.
fn with_lists_indented(yaml: &str) -> String {
    let mut indented = String::new();
    let mut open = 0;
    for line in yaml.lines() {
        if open > 0 {
            indented.push(' ');
        }
        if open > 0 || OPENING.is_match(line) {
            let bare = INERT.replace_all(line, "");
            open += bare.matches(['[', '{']).count();
            open = open.saturating_sub(bare.matches([']', '}']).count());
        }
        indented += line;
        indented.push('\n');
    }
    indented
}

/// It reads events and not values, so that names such as `no` and `007` stay as they are written.
fn from_yaml(yaml: &str) -> Result<Vec<String>> {
    let mut events = Vec::new();
    for parsed in Parser::new_from_str(yaml) {
        let (event, _) = parsed.map_err(|error| {
            Error::invalid(format!("it is not valid YAML: {error}; put odd names in quotes"))
        })?;
        events.push(event);
    }
    let labels = match setting(&events, "names") {
        [Event::SequenceStart(..), items @ ..] => texts(items)?,
        [Event::MappingStart(..), items @ ..] => numbered(&texts(items)?)?,
        _ => return Err(Error::invalid("it has no `names` with a list of labels under it")),
    };
    if let [Event::Scalar(count, ..), ..] = setting(&events, "nc")
        && count.parse() != Ok(labels.len())
    {
        return Err(Error::invalid(format!("`nc` is {count}, and `names` has {}", labels.len())));
    }
    Ok(labels)
}

/// The events from the value of a top-level key on. Empty if there is no such key.
fn setting<'e, 'a>(events: &'e [Event<'a>], key: &str) -> &'e [Event<'a>] {
    let mut depth = 0;
    let mut expects_key = true;
    for (index, event) in events.iter().enumerate() {
        match event {
            Event::Scalar(text, ..) if depth == 1 && expects_key && text == key => {
                return &events[index + 1..];
            }
            Event::SequenceStart(..) | Event::MappingStart(..) => {
                depth += 1;
                continue;
            }
            Event::SequenceEnd | Event::MappingEnd => depth -= 1,
            _ => {}
        }
        // A key or a value of the top level has just ended.
        if depth == 1 {
            expects_key = !expects_key;
        }
    }
    &[]
}

/// The texts up to the end of the list or the map that `items` are in.
fn texts(items: &[Event]) -> Result<Vec<String>> {
    let mut texts = Vec::new();
    for item in items {
        match item {
            Event::Scalar(text, ..) => texts.push(text.trim().into()),
            Event::SequenceEnd | Event::MappingEnd => break,
            _ => return Err(Error::invalid("a name is more than text; put it in quotes")),
        }
    }
    Ok(texts)
}

/// From numbers and labels in turns.
fn numbered(texts: &[String]) -> Result<Vec<String>> {
    let mut labels = BTreeMap::new();
    for [number, label] in texts.as_chunks().0 {
        let Ok(class) = number.parse() else {
            return Err(Error::invalid(format!("`{number}` is not the number of a class")));
        };
        if labels.insert(class, label.clone()).is_some() {
            return Err(Error::invalid(format!("class {class} is named twice")));
        }
    }
    in_order(labels)
}

fn in_order(labels: BTreeMap<usize, String>) -> Result<Vec<String>> {
    match (0..labels.len()).find(|class| !labels.contains_key(class)) {
        Some(class) => Err(Error::invalid(format!(
            "class {class} has no name; the numbers start at 0 and leave none out"
        ))),
        None => Ok(labels.into_values().collect()),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn read(text: &str) -> Result<Vec<String>> {
        let Labels::List(labels) = Labels::read(text.as_bytes())? else { unreachable!() };
        Ok(labels)
    }

    #[test]
    fn names_are_read_in_either_of_pythons_quotes_and_by_their_numbers() {
        let printed = r#"{1: "o'ring", 0: 'nut, M6', '2': 'a\'b"c\\'}"#;
        let Some(Labels::List(names)) = Labels::from_python(printed) else { panic!() };
        assert_eq!(names, ["nut, M6", "o'ring", "a'b\"c\\"]);
    }

    #[test]
    fn numbers_before_the_labels_go_unless_they_are_the_labels() {
        assert_eq!(read("0 nut\n1\thex bolt").unwrap(), ["nut", "hex bolt"]);
        assert_eq!(read("0 mm\n1 mm").unwrap(), ["0 mm", "1 mm"]);
        assert_eq!(read("6 pack\n1 can").unwrap(), ["6 pack", "1 can"]);
    }

    #[test]
    fn a_label_map_puts_each_name_at_its_id() {
        let map = "# parts\nitem {\n name: \"/m/01\"\n id: 3 # id: 9\n display_name: \"o'ring {6}\"\n \
                   keypoints { id: 0 label: 'eye' }\n}\nitem{id:1,name:'nut'} item: { id: 4 name: 'a\\'b' }";
        let Labels::Numbered(labels) = Labels::read(map.as_bytes()).unwrap() else { panic!() };
        assert_eq!(labels, [UNUSED, "nut", UNUSED, "o'ring {6}", "a'b"]);
    }

    #[test]
    fn labels_that_only_resemble_yaml_stay_as_they_are() {
        for text in ["1:10\n1:20", "[ok]\n[bad]", "#1\n#2", "-5 V\n+5 V", "size: M6\n0: none"] {
            assert_eq!(read(text).unwrap(), Vec::from_iter(text.lines()));
        }
    }

    #[test]
    fn what_would_shift_or_lose_a_label_is_refused() {
        for (text, cause) in [
            ("1: nut\n2: bolt", "class 0 has no name"),
            ("0: nut\n0: bolt", "class 0 is named twice"),
            ("0: nut\n1:\n2: bolt", "label 2 is empty"),
            ("nc: 3\nnames: [nut, bolt]", "`nc` is 3, and `names` has 2"),
            ("train: images\nnc: 2", "no `names`"),
            ("names: [nut, bolt", "not valid YAML"),
            ("names:\n- nut: M6", "more than text"),
        ] {
            let error = read(text).unwrap_err().message;
            assert!(error.contains(cause), "{text}: {error}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn every_form_gives_the_same_labels(
            labels in prop::collection::vec(r"no|null|007|1\.10|names|[a-zü][a-z0-9 _-]{0,8}[a-z]", 1..12),
            ending in "\n|\r\n|\r",
        ) {
            let mut numbered = Vec::new();
            for (class, label) in labels.iter().enumerate() {
                numbered.push(format!("{class}: {label}"));
            }
            let backwards = Vec::from_iter(numbered.iter().rev().cloned());
            let start = format!("# Parts\npath: names\nmore:\n  names: [x]\nnc: {}\n", labels.len());
            for form in [
                labels.join("\n"),
                numbered.join("\n  "),
                numbered.join("\n").replace(": ", ":\t"),
                format!("- {}", labels.join("\n  - ")),
                format!("{labels:?}"),
                format!("names:\n\t{}", numbered.join("\n\t")),
                format!("{start}names:\n  {}\ndownload: |\n  names: 1", backwards.join(" # a\n  ")),
                format!("{start}names:\n- {}", labels.join("\n- ")),
                format!("{start}names: ['{}']", labels.join("',\n        '")),
                format!("{start}names: ['{}']", labels.join("',\n'")),
                format!("{start}names: {{{}}}", numbered.join(", ")),
                format!("names: {{ # :-]\n{}\n}}\n{start}", numbered.join(",\n")),
            ] {
                prop_assert_eq!(&read(&form.replace('\n', &ending)).unwrap(), &labels, "{}", form);
            }
        }

        #[test]
        fn no_text_gives_an_empty_label(text in r#"(names|nc|[01]|[-:,#&*'" \n\[\]{}]|a){0,24}"#) {
            prop_assert!(read(&text).unwrap_or_default().iter().all(|label| !label.is_empty()));
        }
    }
}
