//! What a language model is asked about a group, and what is kept of its answer.

use serde_json::{Map, Value, json};

use crate::{
    domain::{Error, Labeling, Media, Result, Suggestion},
    learn::search::document,
};

const USUAL_PROMPT: &str = "These pictures are cut from a camera's view, and were grouped because \
    they look alike. Say what they have in common.";
/// It shows no sample answer, since small models copy one word for word.
const ANSWER_WANTED: &str = "Answer only in JSON. Give the label of what is shown in one to three \
    words, a summary in one sentence, and a list of keywords.";
const LONGEST_LABEL: usize = 80;
const LONGEST_SUMMARY: usize = 400;
const MOST_KEYWORDS: usize = 10;
const LONGEST_DETAIL: usize = 200;
/// Prose around the answer can hold braces too.
const MOST_BRACES_TRIED: usize = 20;

pub fn prompt(labeling: &Labeling) -> String {
    let task = labeling.custom_prompt.as_deref().unwrap_or(USUAL_PROMPT);
    let mut lines = vec![task.to_owned(), ANSWER_WANTED.to_owned()];
    for (field, description) in &labeling.response_shape {
        lines.push(format!("Also give the field \"{field}\", which is {description}."));
    }
    lines.join("\n")
}

/// The JSON Schema that the server is asked to hold its model to.
pub fn answer_schema(labeling: &Labeling) -> Value {
    let mut properties = Map::from_iter([
        ("label".into(), json!({"type": "string"})),
        ("summary".into(), json!({"type": "string"})),
        (
            "keywords".into(),
            json!({"type": "array", "items": {"type": "string"}, "maxItems": MOST_KEYWORDS}),
        ),
    ]);
    for field in labeling.response_shape.keys() {
        properties.entry(field).or_insert(json!({"type": ["string", "number", "boolean"]}));
    }
    let required = Vec::from_iter(properties.keys());
    json!({"type": "object", "properties": properties, "required": required})
}

pub fn check_media_fields(labeling: &Labeling) -> Result<()> {
    for field in &labeling.media_fields {
        path_in_media(field).map_err(|error| error.within("media_fields"))?;
    }
    Ok(())
}

/// It is named as in a search, where `media.` may be left out.
fn path_in_media(field: &str) -> Result<String> {
    let name = document::resolve(&format!("media.{}", field.trim_start_matches("media.")))?;
    Ok(name.trim_start_matches("media").replace('.', "/"))
}

/// The fields of a picture that are sent with it. `None` if it has none of them.
pub fn caption(labeling: &Labeling, media: Media) -> Option<String> {
    let media = document::flattened(media);
    let mut lines = Vec::new();
    for field in &labeling.media_fields {
        let value = path_in_media(field).ok().and_then(|path| media.pointer(&path));
        if let Some(value) = value.filter(|value| !value.is_null()) {
            lines.push(format!("{field}: {}", plain_line(value, LONGEST_DETAIL)));
        }
    }
    (!lines.is_empty()).then(|| lines.join("\n"))
}

/// Models wrap their JSON in prose, in code fences or in a list, and some think aloud first.
pub fn read(
    answer: &str,
    labeling: &Labeling,
    without_key: impl Fn(&str) -> String,
) -> Result<Suggestion> {
    let answer = answer.rsplit("</think>").next().unwrap_or(answer);
    // Thoughts that never came to an end are no answer.
    let answer = answer.split("<think>").next().unwrap_or(answer);
    for (start, _) in answer.match_indices('{').take(MOST_BRACES_TRIED) {
        let mut objects = serde_json::Deserializer::from_str(&answer[start..]).into_iter::<Value>();
        // It is written anew first, since escapes could hide the key.
        if let Some(Ok(object)) = objects.next()
            && let Ok(object) = serde_json::from_str(&without_key(&object.to_string()))
            && let Some(suggestion) = suggestion_in(&object, labeling)
        {
            return Ok(suggestion);
        }
    }
    Err(Error::invalid("its answer holds no JSON object with a label"))
}

fn suggestion_in(object: &Map<String, Value>, labeling: &Labeling) -> Option<Suggestion> {
    let field_named = |name: &str| {
        let in_other_case = || object.iter().find(|(key, _)| key.eq_ignore_ascii_case(name));
        object.get(name).or_else(|| in_other_case().map(|(_, value)| value))
    };
    let text_of = |value: &Value, longest: usize| {
        let text = plain_line(value, longest);
        (value.is_string() && !text.is_empty()).then_some(text)
    };
    let keywords = match field_named("keywords") {
        Some(Value::Array(words)) => words.clone(),
        Some(Value::String(words)) => words.split(',').map(Value::from).collect(),
        _ => Vec::new(),
    };
    let keywords = keywords.iter().filter_map(|word| text_of(word, LONGEST_LABEL));
    let label = text_of(field_named("label")?, LONGEST_LABEL)?;
    if !label.contains(char::is_alphanumeric) {
        return None;
    }
    let mut suggestion = Suggestion {
        label: Some(label),
        summary: field_named("summary").and_then(|summary| text_of(summary, LONGEST_SUMMARY)),
        keywords: keywords.take(MOST_KEYWORDS).collect(),
        details: Map::new(),
    };
    for field in labeling.response_shape.keys() {
        let Some(value) = field_named(field) else { continue };
        if !["label", "summary", "keywords"].contains(&field.as_str()) {
            suggestion.details.insert(field.clone(), detail(value));
        }
    }
    Some(suggestion)
}

/// A long or deep value becomes the start of its text.
fn detail(value: &Value) -> Value {
    let is_flat = |value: &Value| !value.is_array() && !value.is_object();
    match value {
        Value::Null | Value::Bool(_) | Value::Number(_) => value.clone(),
        Value::Array(items)
            if items.iter().all(is_flat) && value.to_string().len() <= LONGEST_DETAIL =>
        {
            items.iter().map(detail).collect()
        }
        _ => plain_line(value, LONGEST_DETAIL).into(),
    }
}

/// Without control characters, or those that turn the direction of the text around it.
pub fn plain_line(value: &Value, longest: usize) -> String {
    let is_gap = |letter: char| {
        letter.is_whitespace()
            || letter.is_control()
            || matches!(letter, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
    };
    let text = value.as_str().map_or_else(|| value.to_string(), String::from);
    let words: Vec<&str> = text.split(is_gap).filter(|word| !word.is_empty()).collect();
    words.join(" ").chars().take(longest).collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn the_object_is_found_in_whatever_surrounds_it() {
        for answer in [
            r#"{"label": "red cap", "keywords": ["red", 7, " ", "cap"]}"#,
            r#"{"Label": "red cap", "KEYWORDS": ["red", "cap"]}"#,
            "Sure {as asked}:\n```json\n{\"label\": \" red\\ncap\", \"keywords\": \"red, cap\"}\n```",
            r#"{"label": "..."} {"label": "red cap", "keywords": "red,cap"}"#,
            r#"<think>{"label": "no"}</think>[{"label": "red\u202e cap", "keywords": ["red", "cap"]}]"#,
        ] {
            let suggestion = read(answer, &Labeling::default(), str::to_owned).unwrap();
            assert_eq!(suggestion.label.unwrap(), "red cap");
            assert_eq!(suggestion.keywords, ["red", "cap"]);
        }
        for answer in [
            "",
            "A red cap.",
            r#"{"label": 3}"#,
            r#"{"label": " \u200b"}"#,
            r#"{"label": "re"#,
            r#"<think>maybe {"label": "cap"}, no"#,
        ] {
            assert!(read(answer, &Labeling::default(), str::to_owned).is_err(), "{answer}");
        }
    }

    #[test]
    fn the_key_is_hidden_however_it_is_escaped() {
        let without_key = |text: &str| text.replace("sk/1", "<secret>");
        let answer = r#"{"label": "\u0073k\/1"}"#;
        assert_eq!(
            read(answer, &Labeling::default(), without_key).unwrap().label.unwrap(),
            "<secret>"
        );
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn what_is_kept_is_short_and_on_one_line(text in "(?s)a.{0,600}", prose in "[^{]*") {
            let shape = Map::from_iter([("colour".into(), json!("text"))]);
            let labeling = Labeling { response_shape: shape, ..Labeling::default() };
            let answer = json!({"label": text, "keywords": vec![&text; 30], "colour": [[&text]], "more": 1});
            let kept = read(&format!("{prose}{answer}{prose}"), &labeling, str::to_owned).unwrap();
            let label = kept.label.unwrap();
            prop_assert!(label.chars().count() <= LONGEST_LABEL && !label.contains(char::is_control));
            prop_assert_eq!((kept.keywords.len(), kept.details.len()), (MOST_KEYWORDS, 1));
            prop_assert!(kept.details["colour"].as_str().unwrap().chars().count() <= LONGEST_DETAIL);
        }
    }
}
