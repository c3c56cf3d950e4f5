//! Puts the values of constants into the text of a path or a name.

use super::{MAX_HOPS, Reach};
use crate::python::text::{Term, Text, concat};

impl Reach<'_> {
    /// A text with `__file__` and the constants of this and other modules put in.
    pub fn spell(&self, module: usize, text: &[Term]) -> Text {
        self.spell_within(module, text, &mut (MAX_HOPS * MAX_HOPS))
    }

    fn spell_within(&self, module: usize, text: &[Term], budget: &mut usize) -> Text {
        let spelled = text.iter().flat_map(|term| match (term, &self.loaded[module].location.file) {
            (Term::OwnFile, Some(file)) => vec![Term::Known(file.to_string_lossy().into_owned())],
            (Term::OwnFile, None) => vec![Term::Unknown],
            (Term::Global(names), _) => self.constant(module, names, budget).unwrap_or_else(|| vec![Term::Unknown]),
            _ => vec![term.clone()],
        });
        concat(spelled.collect::<Text>())
    }

    fn constant(&self, index: usize, names: &[String], budget: &mut usize) -> Option<Text> {
        *budget = budget.checked_sub(1)?;
        let (loaded, (name, rest)) = (&self.loaded[index], names.split_first()?);
        if let Some(text) = loaded.module.constants.get(&names.join(".")) {
            return Some(self.spell_within(index, text, budget));
        }
        let binders = loaded.module.binders.get(name).into_iter().flatten();
        let mut imports = binders.flat_map(|unit| &loaded.module.units[*unit].facts.imports);
        let (module, names) = match imports.find(|import| import.binds == *name) {
            Some(import) => self.target(index, import, rest)?,
            None => (self.index_of(&format!("{}.{name}", loaded.name))?, rest.to_vec()),
        };
        self.constant(module, &names, budget)
    }
}
