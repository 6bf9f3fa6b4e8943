//! Node templates and service templates. A service keeps a copy of the template that it came from.

use std::collections::BTreeMap;
use std::sync::Arc;

use tessera_model::ownership::{HeaderChange, Mode, Right};
use tessera_model::service::{
    NodeTemplate, ServiceError, ServiceSpec, ServiceTemplate, TemplateSpec,
};
use tessera_store::{Txn, View, number_key};

use super::Services;
use super::documents::{Document, permitted};
use super::fleet::refuse_substitutes;
use crate::access::Principal;
use crate::{Error, Invalid, Result};

impl Services {
    pub async fn add_node_template(
        &self,
        caller: &Principal,
        name: &str,
        mode: Option<Mode>,
        mut recipe: TemplateSpec,
    ) -> Result<Arc<NodeTemplate>> {
        self.site
            .commit(|txn| {
                self.check_node_recipe(txn, caller, &mut recipe)?;
                let header = self.new_header::<NodeTemplate>(txn, caller, name)?;
                let template = txn.put(NodeTemplate {
                    header,
                    spec: recipe,
                })?;
                self.relabel_in(
                    txn,
                    caller,
                    template.header.id,
                    mode.map(HeaderChange::Mode),
                )
            })
            .await
    }

    /// Changes a node template. Existing VMs are not affected.
    pub async fn edit_node_template(
        &self,
        caller: &Principal,
        id: u64,
        labels: Vec<HeaderChange>,
        edit: impl FnOnce(&mut TemplateSpec),
    ) -> Result<Arc<NodeTemplate>> {
        self.site
            .commit(|txn| {
                let known = permitted::<NodeTemplate>(&self.site, txn, caller, id, Right::Manage)?;
                let mut template = Arc::unwrap_or_clone(known);
                edit(&mut template.spec);
                self.check_node_recipe(txn, caller, &mut template.spec)?;
                txn.put(template)?;
                self.relabel_in(txn, caller, id, labels)
            })
            .await
    }

    pub async fn delete_node_template(
        &self,
        caller: &Principal,
        id: u64,
    ) -> Result<Arc<NodeTemplate>> {
        if id == 0 {
            return Err(Invalid::from(ServiceError::BuiltInTemplate).into());
        }
        self.site.commit(|txn| self.remove(txn, caller, id)).await
    }

    pub async fn add_service_template(
        &self,
        caller: &Principal,
        spec: ServiceSpec,
    ) -> Result<Arc<ServiceTemplate>> {
        let name = spec.settings.name.clone();
        self.site
            .commit(|txn| self.put_template(txn, caller, &name, spec))
            .await
    }

    /// Replaces a template's definition with what `revise` makes of the template.
    pub async fn revise_service_template(
        &self,
        caller: &Principal,
        id: u64,
        revise: impl FnOnce(&ServiceTemplate) -> Result<ServiceSpec>,
    ) -> Result<Arc<ServiceTemplate>> {
        self.site
            .commit(|txn| {
                let known =
                    permitted::<ServiceTemplate>(&self.site, txn, caller, id, Right::Manage)?;
                let spec = revise(&known)?;
                spec.check().map_err(Invalid::from)?;
                Ok(txn.put(ServiceTemplate {
                    spec,
                    ..Arc::unwrap_or_clone(known)
                })?)
            })
            .await
    }

    /// Copies a service template. With `deep`, its roles' node templates are copied too.
    pub async fn clone_service_template(
        &self,
        caller: &Principal,
        id: u64,
        name: &str,
        deep: bool,
    ) -> Result<Arc<ServiceTemplate>> {
        self.site
            .commit(|txn| {
                let mut spec =
                    permitted::<ServiceTemplate>(&self.site, txn, caller, id, Right::Use)?
                        .spec
                        .clone();
                name.clone_into(&mut spec.settings.name);
                let mut copies = BTreeMap::new();
                for role in spec.roles.iter_mut().filter(|_| deep) {
                    let original = role.template;
                    role.template = match copies.get(&original) {
                        Some(copy) => *copy,
                        None => self.copy_node_template(txn, caller, original)?,
                    };
                    copies.insert(original, role.template);
                }
                self.put_template(txn, caller, name, spec)
            })
            .await
    }

    /// Deletes a service template. With `deep`, its roles' node templates are deleted too, except
    /// the built-in one.
    pub async fn delete_service_template(
        &self,
        caller: &Principal,
        id: u64,
        deep: bool,
    ) -> Result<()> {
        self.site
            .commit(|txn| {
                let template: Arc<ServiceTemplate> = self.remove(txn, caller, id)?;
                for role in template
                    .spec
                    .roles
                    .iter()
                    .filter(|it| deep && it.template != 0)
                {
                    match self.remove::<NodeTemplate>(txn, caller, role.template) {
                        Ok(_) | Err(Error::Missing(_)) => {}
                        Err(refusal) => return Err(refusal),
                    }
                }
                Ok(())
            })
            .await
    }

    pub async fn relabel_service_template(
        &self,
        caller: &Principal,
        id: u64,
        change: HeaderChange,
    ) -> Result<()> {
        let relabel =
            |txn: &mut Txn<'_>| self.relabel_in::<ServiceTemplate>(txn, caller, id, [change]);
        self.site.commit(relabel).await.map(drop)
    }

    fn relabel_in<D: Document>(
        &self,
        txn: &mut Txn<'_>,
        caller: &Principal,
        id: u64,
        changes: impl IntoIterator<Item = HeaderChange>,
    ) -> Result<Arc<D>> {
        let mut document = permitted::<D>(&self.site, txn, caller, id, Right::Manage)?;
        for change in changes {
            document = txn.put(self.relabelled::<D>(txn, caller, id, change)?)?;
        }
        Ok(document)
    }

    fn put_template(
        &self,
        txn: &mut Txn<'_>,
        caller: &Principal,
        name: &str,
        spec: ServiceSpec,
    ) -> Result<Arc<ServiceTemplate>> {
        spec.check().map_err(Invalid::from)?;
        let header = self.new_header::<ServiceTemplate>(txn, caller, name)?;
        let registered = self.site.now();
        Ok(txn.put(ServiceTemplate {
            header,
            registered,
            spec,
        })?)
    }

    fn copy_node_template(&self, txn: &mut Txn<'_>, caller: &Principal, id: u64) -> Result<u64> {
        let original = permitted::<NodeTemplate>(&self.site, txn, caller, id, Right::Use)?;
        let header = self.new_header::<NodeTemplate>(txn, caller, &original.header.name)?;
        let recipe = original.spec.clone();
        Ok(txn
            .put(NodeTemplate {
                header,
                spec: recipe,
            })?
            .header
            .id)
    }

    fn remove<D: Document>(
        &self,
        txn: &mut Txn<'_>,
        caller: &Principal,
        id: u64,
    ) -> Result<Arc<D>> {
        let document = permitted::<D>(&self.site, txn, caller, id, Right::Manage)?;
        txn.delete::<D>(&number_key(id));
        Ok(document)
    }

    /// A recipe is written for this site, so nothing in it is substituted.
    fn check_node_recipe(
        &self,
        view: &View<'_>,
        caller: &Principal,
        recipe: &mut TemplateSpec,
    ) -> Result<()> {
        recipe.check().map_err(Invalid::from)?;
        let requirements = recipe.requirements().map_err(Invalid::from)?;
        let choice = self
            .catalog
            .offer(view, &self.site.settings(), caller.urn())?
            .choose(&requirements, None)?;
        Ok(refuse_substitutes(choice.substituted)?)
    }
}
