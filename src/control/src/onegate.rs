//! The server's half of `onegate`. The command in a node only forwards its arguments to here.
//!
//! There is no token: the caller is the node that the call came from.

use clap::Parser;
use serde_json::{Value, json};
use tessera_aggregate::{Invalid, Privileged, Result};
use tessera_model::ids::NodeRef;
use tessera_model::service::{
    Action, Attributes, Mode, Service, ServiceCommand, ServiceError, ShutdownKind, Vm,
};

/// Speaks for this VM and its service. Output is JSON.
#[derive(Parser)]
#[command(name = "onegate", no_binary_name = true)]
struct Call {
    /// Accepted and ignored
    #[arg(short, long, global = true)]
    json: bool,
    #[command(subcommand)]
    subject: Subject,
}

#[derive(clap::Subcommand)]
enum Subject {
    /// This VM, or another of the service
    #[command(
        subcommand,
        after_help = "Any VM action also works, as in `onegate vm reboot [ID] [--hard]`."
    )]
    Vm(VmCall),
    /// This VM's service
    #[command(subcommand)]
    Service(ServiceCall),
}

#[derive(clap::Subcommand)]
enum VmCall {
    /// Print a VM's state, attributes and addresses
    Show { id: Option<u64> },
    /// Report attributes, such as READY=YES or LOAD=42
    #[command(group(clap::ArgGroup::new("change").required(true).multiple(true)))]
    Update {
        id: Option<u64>,
        /// One or more lines of NAME=VALUE
        #[arg(short, long, group = "change", value_parser = assignments)]
        data: Vec<Attributes>,
        /// The name of an attribute to take back
        #[arg(long, group = "change")]
        erase: Vec<String>,
    },
    #[command(external_subcommand)]
    Act(Vec<String>),
}

#[derive(Parser)]
#[command(name = "onegate vm", no_binary_name = true)]
struct VmAction {
    action: String,
    id: Option<u64>,
    #[arg(long)]
    hard: bool,
}

#[derive(clap::Subcommand)]
enum ServiceCall {
    /// Print the service's roles and VMs
    Show {
        /// Accepted and ignored: VMs are always shown whole
        #[arg(long)]
        extended: bool,
    },
    /// Set a role's cardinality, within its limits
    Scale {
        #[arg(long)]
        role: String,
        #[arg(long)]
        cardinality: u32,
    },
}

/// Returns what to print, or a refusal for the user to read.
pub(crate) async fn answer(
    aggregate: &Privileged,
    node: NodeRef,
    arguments: Vec<String>,
) -> Result<String, String> {
    let subject = match Call::try_parse_from(arguments) {
        Ok(call) => call.subject,
        Err(help) if !help.use_stderr() => return Ok(help.to_string()),
        Err(usage_error) => return Err(usage_error.to_string()),
    };
    let (service, own) = aggregate.service_of(node).map_err(|it| it.to_string())?;
    let order = match subject {
        Subject::Service(ServiceCall::Show { .. }) => {
            return Ok(format!("{:#}", show_service(&service)));
        }
        Subject::Vm(VmCall::Show { id }) => {
            let id = id.unwrap_or(own);
            let found = service.vms().find(|(_, vm)| vm.id == id);
            let (_, vm) = found.ok_or(ServiceError::NoVm(id).to_string())?;
            return Ok(format!("{:#}", show_vm(vm)));
        }
        Subject::Service(ServiceCall::Scale { role, cardinality }) => ServiceCommand::Scale {
            role,
            size: cardinality,
            force: false,
        },
        Subject::Vm(VmCall::Update { id, data, erase }) => {
            let set = data.into_iter().flatten().collect();
            return empty_reply(
                aggregate
                    .report_attributes(node, id.unwrap_or(own), &set, &erase)
                    .await,
            );
        }
        Subject::Vm(VmCall::Act(arguments)) => {
            let call = VmAction::try_parse_from(arguments).map_err(|it| it.to_string())?;
            call.order(own).map_err(|it| it.to_string())?
        }
    };
    empty_reply(aggregate.order_own_service(node, order).await)
}

fn empty_reply(outcome: Result<()>) -> Result<String, String> {
    outcome.map(|()| String::new()).map_err(|it| it.to_string())
}

impl VmAction {
    fn order(self, own: u64) -> Result<ServiceCommand> {
        let name = self.action + if self.hard { "-hard" } else { "" };
        Ok(ServiceCommand::ActOnVm {
            vm: self.id.unwrap_or(own),
            action: Action::named(&name, "").map_err(Invalid::from)?,
            name,
        })
    }
}

fn assignments(text: &str) -> Result<Attributes, &'static str> {
    let lines = text.lines().filter(|line| !line.trim().is_empty());
    let pairs = lines.map(|line| {
        let (name, value) = line.split_once('=').ok_or("write NAME=VALUE")?;
        let value = value.trim();
        let unquoted = value.strip_prefix('"').and_then(|it| it.strip_suffix('"'));
        Ok((name.trim().to_owned(), unquoted.unwrap_or(value).to_owned()))
    });
    pairs.collect()
}

fn show_service(service: &Service) -> Value {
    let roles = service.roles.iter().map(|role| {
        let nodes = role
            .vms
            .iter()
            .map(|vm| json!({"deploy_id": vm.id, "vm_info": show_vm(vm)}));
        json!({
            "name": role.spec.name,
            "cardinality": role.spec.cardinality,
            "state": role.state().number_in_role(),
            "nodes": Value::from_iter(nodes),
        })
    });
    json!({"SERVICE": {
        "id": service.header.id.to_string(),
        "name": service.header.name,
        "state": service.state.number(),
        "roles": Value::from_iter(roles),
    }})
}

fn show_vm(vm: &Vm) -> Value {
    // OpenNebula's numbers for a VM's state, and for the LCM state of an active VM.
    let (state, step) = match vm.mode {
        Mode::Held => (2, 0),
        Mode::Running
        | Mode::Draining {
            then: ShutdownKind::Reboot,
            ..
        } => (3, 3),
        Mode::Draining { .. } => (3, 12),
        Mode::Suspended => (5, 0),
        Mode::Removing => (6, 0),
        Mode::Off => (8, 0),
        Mode::Undeployed => (9, 0),
    };
    let nics = vm.interfaces.iter();
    let nics = nics.map(|(link, address)| json!({"NETWORK": link, "IP": address.addr()}));
    let attributes: Attributes = vm
        .attributes
        .clone()
        .into_iter()
        .chain(vm.reported.clone())
        .collect();
    json!({"VM": {
        "ID": vm.id.to_string(),
        "NAME": vm.name,
        "STATE": state.to_string(),
        "LCM_STATE": step.to_string(),
        "USER_TEMPLATE": attributes,
        "TEMPLATE": {"NIC": Value::from_iter(nics)},
    }})
}
