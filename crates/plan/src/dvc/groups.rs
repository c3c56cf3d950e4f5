//! The members of a `foreach` or `matrix`, and the axes that could stand for them.

use ckb_model::{AxisValue, RESERVED_NAMES, Value};

use super::values::{Context, Found, Home};
use crate::config::{Format, Tree};
use crate::outs::as_name;
use crate::{Error, Result};

const MOST_STAGES: usize = 10_000;

/// The values of a group. A `matrix` has a list for each of its keys.
pub type Lists = Vec<(Option<String>, Found)>;

#[derive(Clone, Debug)]
pub struct Axis {
    pub name: String,
    pub list: Found,
    pub values: Vec<String>,
}

/// Each member's key and item. An item that is its own key is a constant, since the stage is named for it.
pub fn foreach(items: &Found) -> Result<Vec<(String, Option<Found>)>> {
    let children = items.children();
    let is_named_by_values =
        matches!(items.tree, Tree::List(_)) && children.iter().all(|(_, item)| item.text().is_some());
    if items.text().is_some() {
        return Err(Error::new("`foreach` takes a list or a map"));
    }
    let member = |(key, item): (String, Found)| match item.text().filter(|_| is_named_by_values) {
        Some(text) => (text, Some(Found { home: Home::Stage, ..item })),
        None => (key, Some(item)),
    };
    Ok(children.into_iter().map(member).collect())
}

pub fn matrix(axes: &Found) -> Result<Vec<(String, Option<Found>)>> {
    let Tree::Map(entries) = &axes.tree else { return Err(Error::new("`matrix` takes a map of lists")) };
    let mut members: Vec<(Vec<String>, Vec<_>)> = vec![Default::default()];
    for (axis, values) in entries {
        let values = Found::constant(values.clone()).children();
        if values.len().saturating_mul(members.len()) > MOST_STAGES {
            return Err(Error::new(format!("`matrix` gives more than {MOST_STAGES} stages")));
        }
        let mut longer = Vec::new();
        for (words, item) in &members {
            for (position, value) in &values {
                let word = value.text().unwrap_or_else(|| format!("{}{position}", axis.text));
                longer.push((
                    [&words[..], &[word]].concat(),
                    [&item[..], &[(axis.clone(), value.tree.clone())]].concat(),
                ));
            }
        }
        members = longer;
    }
    Ok(members.into_iter().map(|(words, item)| (words.join("-"), Some(Found::constant(Tree::Map(item))))).collect())
}

/// `resolved` has the values, and only `written` tells which params they come from.
pub fn lists_of_matrix(written: &Tree, resolved: &Found, context: &Context) -> Result<Lists> {
    let with_home = |(key, list): (String, Found)| match written.get(&key) {
        Some(tree) => Ok((Some(key), context.resolve(tree, &mut Vec::new())?)),
        None => Ok((Some(key), list)),
    };
    resolved.children().into_iter().map(with_home).collect()
}

/// `None` unless each list has several values, all of which read the same to DVC, in a variable and in an `out`.
/// New axes are added to `known`.
pub fn axes(lists: &Lists, known: &mut Vec<Axis>) -> Option<Vec<Axis>> {
    let mut axes: Vec<Axis> = Vec::new();
    for (key, list) in lists {
        let Tree::List(_) = list.tree else { return None };
        let values = list.children().iter().map(|(_, item)| plain_text(item)).collect::<Option<Vec<_>>>()?;
        let distinct = std::collections::HashSet::<String>::from_iter(values.iter().map(|value| value.to_lowercase()));
        if values.is_empty() || distinct.len() < values.len() {
            return None;
        }
        let is_same = |other: &&Axis| {
            other.list.home == list.home && other.values == values && !axes.iter().any(|own| own.name == other.name)
        };
        let axis = known.iter().find(is_same).cloned().unwrap_or_else(|| {
            // A name in capitals could hide a variable of the environment.
            let wish = as_name(key.as_deref().unwrap_or("item")).to_lowercase();
            let is_free = |name: &String| {
                !RESERVED_NAMES.contains(&name.as_str()) && !known.iter().any(|other| other.name == *name)
            };
            let numbered = (2..).map(|number| format!("{wish}_{number}"));
            let name = [wish.clone()].into_iter().chain(numbered).find(is_free).unwrap_or_default();
            let axis = Axis { name, list: list.clone(), values };
            known.push(axis.clone());
            axis
        });
        axes.push(axis);
    }
    (!axes.is_empty()).then_some(axes)
}

fn plain_text(item: &Found) -> Option<String> {
    let (text, value) = (item.text()?, item.value());
    let is_plain = text.chars().all(|c| c.is_alphanumeric() || "_.+-".contains(c)) && !text.is_empty();
    (is_plain && value.for_shell() == text && AxisValue::of_param(&value)?.in_path() == text).then_some(text)
}

/// What `${item}`, `${item.KEY}` and `${key}` stand for in a stage with `each`.
pub fn placeholders(lists: &Lists, axes: &[Axis]) -> Vec<(String, Found)> {
    let standing_for = |axes: &[Axis]| {
        let braced = Vec::from_iter(axes.iter().map(|axis| format!("{{{}}}", axis.name)));
        let home = Home::Axis(axes.iter().map(|axis| axis.name.clone()).collect());
        Found { home, ..Found::constant(Tree::of(&Value::Text(braced.join("-")), Format::Yaml)) }
    };
    let name_of = |key: &Option<String>| key.as_ref().map_or("item".to_owned(), |key| format!("item.{key}"));
    let items = lists.iter().zip(axes.chunks(1)).map(|((key, _), axis)| (name_of(key), standing_for(axis)));
    items.chain([("key".to_owned(), standing_for(axes))]).collect()
}

/// The text for each combination of values, in the order of DVC's members.
pub fn spelled_out(text: &str, axes: &[Axis]) -> Vec<String> {
    axes.iter().fold(vec![text.to_owned()], |texts, axis| {
        let braced = format!("{{{}}}", axis.name);
        texts.iter().flat_map(|text| axis.values.iter().map(|value| text.replace(&braced, value))).collect()
    })
}
