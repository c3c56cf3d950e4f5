//! JSON as Python writes it, which has `NaN`, `Infinity` and `-Infinity`.

use crate::Value;

/// Stands in for a float that JSON lacks. No JSON from outside has a key with this noncharacter.
const FLOAT_KEY: &str = "\u{fdd0}";

/// Parses with null for the floats that JSON lacks.
pub fn parse_json(text: &str) -> serde_json::Result<serde_json::Value> {
    parse_with(text, |_| "null".to_owned())
}

/// The entries of a JSON object, in their order.
pub fn parse_json_object(text: &str) -> Result<Vec<(String, Value)>, String> {
    match parse_with(text, |float| format!(r#"{{"{FLOAT_KEY}":"{float}"}}"#)) {
        Ok(serde_json::Value::Object(entries)) => {
            entries.into_iter().map(|(name, json)| Ok((name, value_of(json)?))).collect()
        }
        Ok(_) => Err("this is not a JSON object".to_owned()),
        Err(error) => Err(format!("bad JSON: {error}")),
    }
}

fn parse_with(text: &str, replacement: impl Fn(&str) -> String) -> serde_json::Result<serde_json::Value> {
    let mut rest = text.trim_start_matches('\u{feff}');
    let (mut strict, mut in_string, mut is_escaped) = (String::with_capacity(rest.len()), false, false);
    while let Some(next) = rest.chars().next() {
        if !in_string
            && let Some(float) = ["NaN", "Infinity", "-Infinity"].into_iter().find(|float| rest.starts_with(float))
        {
            strict += &replacement(float);
            rest = &rest[float.len()..];
            continue;
        }
        in_string ^= next == '"' && !is_escaped;
        is_escaped = next == '\\' && !is_escaped;
        strict.push(next);
        rest = &rest[next.len_utf8()..];
    }
    serde_json::from_str(&strict)
}

fn value_of(json: serde_json::Value) -> Result<Value, String> {
    use serde_json::Value as Json;
    Ok(match json {
        Json::Null => Value::Null,
        Json::Bool(value) => Value::Bool(value),
        Json::String(text) => Value::Text(text),
        Json::Number(number) if number.is_f64() => Value::Float(number.as_f64().unwrap_or(f64::NAN)),
        Json::Number(number) => {
            Value::Int(number.as_i64().ok_or_else(|| format!("{number} is too large for an integer"))?)
        }
        Json::Array(items) => Value::List(items.into_iter().map(value_of).collect::<Result<_, _>>()?),
        Json::Object(entries) => match entries.get(FLOAT_KEY).and_then(|float| float.as_str()?.parse().ok()) {
            Some(float) => Value::Float(float),
            None => Value::Map(
                entries.into_iter().map(|(name, json)| Ok((name, value_of(json)?))).collect::<Result<_, String>>()?,
            ),
        },
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn floats_that_json_lacks_are_read_outside_strings_only() {
        let text = r#"{"b": [NaN, -Infinity, 1, 1.0], "a": "\\\" NaN"}"#;
        assert_eq!(parse_json(text).unwrap().to_string(), r#"{"b":[null,null,1,1.0],"a":"\\\" NaN"}"#);
        let entries = parse_json_object(text).unwrap();
        assert_eq!(entries[0].1.to_string(), "[NaN,-Infinity,1,1.0]");
    }
}
