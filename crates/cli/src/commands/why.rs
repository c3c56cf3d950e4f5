use std::io::{self, Write};
use std::path::Path;

use ckb_engine::{Failure, Request, WATCHED};
use ckb_model::{Fact, Part, Reads, Recipe, Topic, title_of};
use serde::Serialize;

use crate::output::grid;
use crate::output::text::{print_json, printable, some_of};
use crate::project::{Overrides, Session, with_cache};
use crate::{Error, Result};

/// Show all that a stage's result depends on: its recipe, and what its run read
#[derive(clap::Args)]
#[command(after_help = "\
For a stage that is not fresh, it shows the last result, and what has changed since.

Examples:
  ckb why report
  ckb why model -p alpha=0.5 --json")]
pub struct Why {
    /// A stage, a piece or a checkpoint
    name: String,
    #[command(flatten)]
    overrides: Overrides,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Account {
    #[serde(skip)]
    title: String,
    name: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    piece: Option<serde_json::Value>,
    /// `None` for a checkpoint, which only its script can tell.
    status: Option<&'static str>,
    reasons: Vec<String>,
    key: String,
    /// `None` for a query or a checkpoint, which need no watch.
    watched: Option<bool>,
    blind_spot: Option<String>,
    recipe: Vec<Entry>,
    reads: Vec<Entry>,
    passed_over: Vec<String>,
}

#[derive(Serialize)]
struct Entry {
    name: String,
    value: String,
    #[serde(skip)]
    is_digest: bool,
}

impl Entry {
    fn new(name: String, fact: &Fact) -> Self {
        let value = match fact {
            Fact::Text(text) => text.clone(),
            Fact::Digest(digest) => digest.to_string(),
            Fact::Unknown => String::new(),
        };
        Self { name, value, is_digest: matches!(fact, Fact::Digest(_)) }
    }
}

impl Why {
    pub fn run(self, folder: Option<&Path>) -> Result<()> {
        with_cache(folder, |session| {
            let account = self.account(session)?;
            if self.json {
                return Ok(print_json(&serde_json::json!(account))?);
            }
            Ok(io::stdout().write_all(account.text().as_bytes())?)
        })
    }

    fn account(&self, session: &Session) -> Result<Account> {
        let (pipeline, store) = (session.pipeline(), session.project.cache.store);
        let (name, target) =
            (session.name_in_history(&self.name)?, pipeline.target_or_pieces(&self.name, &session.folder).ok());
        let (stage, params) = (target.as_ref().map(|target| target.stage), self.overrides.params(pipeline)?);
        let request = target.map(|target| Request::of(target, params));
        let status = request
            .map(|request| ckb_engine::status(&session.project, &request))
            .transpose()?
            .and_then(|mut all| all.pop());
        let status = match status {
            Some(mut status) if !status.piece.0.is_empty() => status.pieces.pop(),
            Some(ref status) if let Some(first) = status.pieces.first() => {
                let hint = format!("name one, as in `ckb why {}`", first.piece.name_in(&pipeline[first.stage].name));
                return Err(Error::usage(format!("`{name}` has pieces, each with a recipe of its own"), hint));
            }
            other => other,
        };
        // A result that early cutoff keeps has no record of its own until a build has run.
        let mut keys = [status.as_ref().and_then(|status| status.key), store.last_key(&name)?].into_iter().flatten();
        let found = keys.find_map(|key| Some((key, store.recipe(key).ok()??, store.record(key).ok()??)));
        let never =
            || Failure::new(format!("`{name}` has no result in the cache")).hint(format!("run `ckb build {name}`"));
        let (key, recipe, record) = found.ok_or_else(never)?;
        let reads = record.result.reads.map(|reads| *reads).unwrap_or_default();
        Ok(Account {
            piece: status.as_ref().filter(|status| !status.piece.0.is_empty()).map(|status| status.piece.to_json()),
            status: status.as_ref().map(|status| status.freshness.as_str()),
            reasons: status.map(|status| status.reasons).unwrap_or_default(),
            key: key.to_string(),
            watched: stage.filter(|stage| pipeline[*stage].sees_paths()).map(|_| recipe.has(Topic::Setting, WATCHED)),
            recipe: entries(&recipe, |topic, name| topic != Topic::Read && name != WATCHED),
            reads: entries(&recipe, |topic, _| topic == Topic::Read).into_iter().chain(of_inputs(&reads)).collect(),
            blind_spot: reads.blind_spot,
            passed_over: reads.passed_over,
            name: stage.map_or(&name, |stage| &pipeline[stage].name).clone(),
            title: name,
        })
    }
}

fn entries(recipe: &Recipe, is_wanted: impl Fn(Topic, &str) -> bool) -> Vec<Entry> {
    let parts = recipe.parts().iter().filter(|Part(topic, name, _)| is_wanted(*topic, name));
    parts.map(|Part(topic, name, fact)| Entry::new(title_of(*topic, name), fact)).collect()
}

fn of_inputs(reads: &Reads) -> Vec<Entry> {
    let mut entries = Vec::new();
    for table in &reads.tables {
        let member = table.member.as_ref().map(|member| format!(".{member}")).unwrap_or_default();
        let columns = table.columns.as_ref().map_or("all".to_owned(), |columns| columns.join(", "));
        entries.push(Entry::new(format!("columns of {}{member}", table.input), &columns.into()));
    }
    for members in &reads.members {
        if members.reads.is_empty() {
            entries.push(Entry::new(format!("input {}", members.input), &"never touched".into()));
        }
        entries.extend(
            members.reads.iter().map(|(read, fact)| Entry::new(title_of(Topic::Read, &read.to_string()), fact)),
        );
    }
    entries
}

impl Account {
    fn text(&self) -> String {
        let mut text = printable(&self.title).into_owned();
        if let Some(status) = self.status {
            text += &format!(" is {status}");
        }
        if !self.reasons.is_empty() {
            text += &format!(": {}", some_of(&self.reasons, 8));
        }
        text += &match (self.watched, &self.blind_spot) {
            (Some(true), Some(why)) => format!("\nits run was watched in part: {}\n", printable(why)),
            (Some(true), None) => "\nits run was watched\n".to_owned(),
            (Some(false), _) => {
                "\nits run was not watched; `ckb build --unwatched` runs such stages again\n".to_owned()
            }
            (None, _) => "\n".to_owned(),
        };
        for (title, entries) in
            [("recipe", &self.recipe), ("reads", &self.reads)].into_iter().filter(|(_, entries)| !entries.is_empty())
        {
            let row = |entry: &Entry| {
                let value =
                    if entry.is_digest { format!("{:.12}", entry.value) } else { printable(&entry.value).into_owned() };
                vec![format!("  {}", printable(&entry.name)), value]
            };
            text +=
                &format!("\n{title}:\n{}", grid::align(&Vec::from_iter(entries.iter().map(row)), &[false; 2], None).0);
        }
        if !self.passed_over.is_empty() {
            text += "\npassed over:\n";
            text.extend(self.passed_over.iter().map(|line| format!("  {}\n", printable(line))));
        }
        text
    }
}
