//! What Python code depends on, read from its syntax tree without importing anything.
//!
//! A module is a list of top-level statements. Those with effects count as soon as the module
//! is imported; the others count when something that counts refers to them.

mod call;
mod clock;
mod digest;
mod environment;
mod facts;
mod flow;
mod imports;
mod members;
mod module;
mod narrow;
mod nesting;
mod purity;
mod queries;
mod reach;
mod scope;
mod settings;
mod summary;
mod text;

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::rc::Rc;

pub use call::{Argument, Meaning, Names, PythonCall};
pub use environment::{Package, PythonEnvironment};
use module::Module;
pub use module::form;
use reach::Reach;
use summary::CodeKey;

use crate::mention::{Findings, PythonEntry};
use crate::{Loader, Result};

/// Where code will run.
#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub loader: &'a dyn Loader,
    pub environment: &'a PythonEnvironment,
    /// The project's folders that are on `sys.path`, after those that the code itself brings.
    pub folders: &'a [PathBuf],
}

/// Parses each file once, however many stages use it.
#[derive(Default)]
pub struct Analyzer {
    modules: Modules,
}

#[derive(Default)]
struct Modules(HashMap<PathBuf, Rc<Module>>);

impl Modules {
    fn get(&mut self, loader: &dyn Loader, path: &Path) -> Result<Rc<Module>> {
        if let Some(module) = self.0.get(path) {
            return Ok(module.clone());
        }
        let module = Rc::new(Module::parse(&loader.read(path)?));
        self.0.insert(path.to_owned(), module.clone());
        Ok(module)
    }
}

impl Analyzer {
    /// Code that a command runs.
    pub fn analyze_script(&mut self, context: Context, entry: &PythonEntry, findings: &mut Findings) -> Result<()> {
        let first_folder = match entry {
            PythonEntry::Script(path) | PythonEntry::HandedOver(path) => path.parent().unwrap_or(path),
            _ => Path::new(""),
        };
        let mut folders = vec![first_folder.to_owned()];
        folders.extend(findings.folders.iter().flatten().cloned());
        folders.extend(findings.module_folders.iter().cloned());
        folders.extend_from_slice(context.folders);
        let mut reach = Reach::new(context, &mut self.modules, folders.clone());
        reach.run_as_main(entry)?;
        reach.settle()?;
        summary::summarize(&reach, findings);
        let (whole, mut narrowed) = (CodeKey::of(&reach), None);
        if narrow::may_leave_out(&reach) || flow::loads::are_in(&reach) {
            reach = Reach::new(context, &mut self.modules, folders).narrowed();
            reach.run_as_main(entry)?;
            reach.settle()?;
            if reach.can_narrow() {
                reach.add_loads(findings);
                narrowed = Some(CodeKey::of(&reach));
            }
        }
        whole.add_to(narrowed, findings);
        Ok(())
    }
}
