"""MJCF. MuJoCo compiles it, which settles defaults, units and the inertias of geoms."""

import importlib
from pathlib import Path
from typing import Any

import numpy as np

from ddneural.adapters.robots.mjcf_files import checked_elements
from ddneural.adapters.robots.tree import Drive, Joint, Motions, Pose, Robot, require_few_joints, turned
from ddneural.adapters.robots.xml_file import Element
from ddneural.algebra import Array
from ddneural.errors import InputError

_SENSOR_ERRORS = ("noise", "cutoff", "delay", "interval")
_TREES_ONLY = "only trees of hinge and slide joints are supported"
# The compiled field, the attribute that sets it, and what it is. Older versions lack some.
_NOT_MODELLED = (
    ("body_gravcomp", "gravcomp", "gravity compensation"),
    ("jnt_stiffnesspoly", "stiffness", "a nonlinear spring"),
    ("dof_dampingpoly", "damping", "nonlinear damping"),
    ("nplastic", "springyield", "a spring that yields"),
    ("actuator_dampingpoly", "damping", "nonlinear damping"),
    ("actuator_delay", "delay", "an actuator's delay, which is an input's 'lag' here,"),
)


def read_mjcf(root: Element, path: Path) -> Robot:
    elements = checked_elements(root, path)
    # Compiling takes long for a large model, so its own file's joints are counted first.
    bodies = (element for world in root.all("worldbody") for element in world.walk())
    require_few_joints(path.name, sum(element.tag == "joint" for element in bodies))
    try:
        mujoco = importlib.import_module("mujoco")
    except ImportError as error:
        remedy = 'pip install ".[mujoco]" in the clone'
        raise InputError(f"{path}: MJCF needs MuJoCo ({error}): {remedy}") from error
    try:
        model = mujoco.MjModel.from_xml_path(str(path.absolute()))
    except (ValueError, mujoco.FatalError) as error:
        raise InputError(f"{path}: MuJoCo cannot load it: {' '.join(str(error).split())}") from error
    require_few_joints(path.name, model.njnt)
    compiled = _Compiled(mujoco, model, elements, path.name)
    compiled.refuse_what_is_not_modelled()
    joints = compiled.joints()
    drives = [compiled.add_drive(joints, i) for i in range(len(model.actuator_trntype))]
    gravity = model.opt.gravity * (not compiled.disabled("GRAVITY"))
    return Robot(path.name, joints, gravity, compiled.notes(), compiled.motions(joints, drives))


class _Compiled:
    def __init__(self, mujoco: Any, model: Any, elements: list[Element], name: str) -> None:
        self.mujoco, self.model, self.elements, self.name = mujoco, model, elements, name

    def place(self, tag: str = "", attribute: str = "") -> str:
        """Of the first element with this tag or attribute."""
        return next((e.place for e in self.elements if e.tag == tag or attribute in e.attributes), self.name)

    def place_of(self, name: str, parents: tuple[str, ...], tags: tuple[str, ...] = ()) -> str:
        children = (child for e in self.elements if e.tag in parents for child in e.children)
        fitting = (child for child in children if not tags or child.tag in tags)
        return next((child.place for child in fitting if child.attributes.get("name", "") == name), self.name)

    def disabled(self, *flags: str) -> bool:
        bits = (int(getattr(self.mujoco.mjtDisableBit, f"mjDSBL_{flag}", 0)) for flag in flags)
        return any(self.model.opt.disableflags & bit for bit in bits)

    def refuse_what_is_not_modelled(self) -> None:
        model, remedy = self.model, "is not modelled; remove it, or write model.equations"
        if model.eq_active0.any() and not self.disabled("EQUALITY", "CONSTRAINT"):
            cause = "an equality constraint closes a chain or couples joints"
            raise InputError(f"{self.place('equality')}: {cause}; {_TREES_ONLY}")
        forces = (
            "stiffness",
            "stiffnesspoly",
            "damping",
            "dampingpoly",
            "frictionloss",
            "armature",
            "limited",
        )
        if any(np.any(getattr(model, f"tendon_{force}", 0)) for force in forces):
            raise InputError(f"{self.place('tendon')}: a tendon that exerts a force {remedy}")
        if model.opt.density or model.opt.viscosity:
            raise InputError(f"{self.place('option')}: the drag of a fluid (density, viscosity) {remedy}")
        if self.disabled("ACTUATION") or model.opt.disableactuator:
            raise InputError(f"{self.place('option')}: actuators are switched off; switch them on")
        for field, attribute, what in _NOT_MODELLED:
            if np.any(getattr(model, field, 0)):
                raise InputError(f"{self.place(attribute=attribute)}: {what} {remedy}")

    def joints(self) -> list[Joint]:
        """A body with several joints is a chain of links, of which only the last has mass."""
        model = self.model
        joints: list[Joint] = []
        frames: list[tuple[int | None, Pose]] = [(None, Pose())]
        for body in range(1, model.nbody):
            carrier, pose = frames[model.body_parentid[body]]
            pose = pose @ self.pose(model.body_quat[body], model.body_pos[body])
            for i in range(model.body_jntadr[body], model.body_jntadr[body] + model.body_jntnum[body]):
                joints.append(self.joint(i, carrier, pose @ Pose(position=model.jnt_pos[i])))
                carrier, pose = i, Pose(position=-model.jnt_pos[i])
            frames.append((carrier, pose))
            if carrier is not None:
                centre = pose @ self.pose(model.body_iquat[body], model.body_ipos[body])
                joints[carrier].carry(model.body_mass[body], np.diag(model.body_inertia[body]), centre)
        return joints

    def pose(self, quaternion: Array, position: Array) -> Pose:
        rotation = np.zeros(9)
        self.mujoco.mju_quat2Mat(rotation, quaternion)
        return Pose(rotation.reshape(3, 3), position)

    def joint(self, i: int, parent: int | None, anchor: Pose) -> Joint:
        model, given = self.model, self.model.joint(i).name
        name, place = given or f"joint{i}", self.place_of(given, ("body", "frame"), ("joint", "freejoint"))
        kind = self.mujoco.mjtJoint(model.jnt_type[i]).name.removeprefix("mjJNT_").lower()
        if kind not in ("hinge", "slide"):
            raise InputError(f"{place}: joint {name!r} is a {kind} joint; {_TREES_ONLY}")
        # The file draws the joint at its position `ref`, and we want the frame at 0.
        axis, drawn = model.jnt_axis[i], model.qpos0[i]
        back = Pose(position=-drawn * axis) if kind == "slide" else Pose(turned(axis, -drawn))
        joint = Joint(name, place, parent, anchor @ back, axis, slides=kind == "slide")
        joint.rotor, joint.spring_rest = model.dof_armature[i], model.qpos_spring[i]
        joint.damping = model.dof_damping[i] * (not self.disabled("DAMPER", "PASSIVE"))
        joint.stiffness = model.jnt_stiffness[i] * (not self.disabled("SPRING", "PASSIVE"))
        joint.friction = model.dof_frictionloss[i] * (not self.disabled("FRICTIONLOSS", "CONSTRAINT"))
        if model.jnt_limited[i] and not self.disabled("LIMIT", "CONSTRAINT"):
            low, high = model.jnt_range[i]
            joint.limits = (low + model.jnt_margin[i], high - model.jnt_margin[i])
        joint.saturation = _interval(model.jnt_actfrclimited[i], model.jnt_actfrcrange[i])
        return joint

    def add_drive(self, joints: list[Joint], i: int) -> tuple[int, Drive]:
        model, mujoco, given = self.model, self.mujoco, self.model.actuator(i).name
        name, place = given or f"actuator{i}", self.place_of(given, ("actuator",))
        kinds = (
            mujoco.mjtTrn(model.actuator_trntype[i]).name in ("mjTRN_JOINT", "mjTRN_JOINTINPARENT"),
            mujoco.mjtDyn(model.actuator_dyntype[i]).name == "mjDYN_NONE",
            mujoco.mjtGain(model.actuator_gaintype[i]).name == "mjGAIN_FIXED",
            (bias := mujoco.mjtBias(model.actuator_biastype[i]).name) in ("mjBIAS_NONE", "mjBIAS_AFFINE"),
        )
        causes = ("acts on no single joint", "has a state of its own", *["is no motor or plain servo"] * 2)
        for cause in (cause for cause, fits in zip(causes, kinds, strict=True) if not fits):
            raise InputError(
                f"{place}: actuator {name!r} {cause}; make it a <motor>, or write model.equations"
            )
        index, gear = int(model.actuator_trnid[i, 0]), model.actuator_gear[i, 0]
        constant, spring, damper = model.actuator_biasprm[i, :3] * gear * (bias == "mjBIAS_AFFINE")
        drive = Drive(
            name,
            gear * model.actuator_gainprm[i, 0],
            (constant, spring * gear, damper * gear),
            _interval(
                model.actuator_ctrllimited[i] and not self.disabled("CLAMPCTRL"), model.actuator_ctrlrange[i]
            ),
            _interval(model.actuator_forcelimited[i], gear * model.actuator_forcerange[i]),
        )
        joints[index].drives.append(drive)
        if hasattr(model, "actuator_armature"):
            joints[index].rotor += gear**2 * model.actuator_armature[i]
            joints[index].damping += gear**2 * model.actuator_damping[i] * (not self.disabled("DAMPER"))
        return index, drive

    def notes(self) -> list[str]:
        model = self.model
        solid = np.count_nonzero(model.geom_contype | model.geom_conaffinity)
        touching = (solid > 1 or model.npair) and not self.disabled("CONTACT", "CONSTRAINT")
        notes = (
            [f"{self.name} has shapes that can collide; they are assumed not to touch"] if touching else []
        )
        for element in (e for e in self.elements if e.tag != "text"):
            notes += element.stray_text()
        for sensor in (sensor for e in self.elements if e.tag == "sensor" for sensor in e.children):
            if keys := [key for key in _SENSOR_ERRORS if sensor.attributes.get(key, "0").strip("0. ")]:
                remedy = "state it in the problem, if the controller reads this sensor"
                notes.append(
                    f"{sensor.place}: the {' and '.join(keys)} of <{sensor.tag}> is left out; {remedy}"
                )
        return notes

    def motions(self, joints: list[Joint], drives: list[tuple[int, Drive]]) -> Motions:
        """MuJoCo's own accelerations, without constraints and saturation. This spoils the model."""
        model, mujoco, random = self.model, self.mujoco, np.random.default_rng(0)
        for flag in (mujoco.mjtDisableBit.mjDSBL_CONSTRAINT, mujoco.mjtDisableBit.mjDSBL_CLAMPCTRL):
            model.opt.disableflags |= int(flag)
        model.actuator_forcelimited[:], model.jnt_actfrclimited[:] = False, False
        positions, speeds = random.normal(size=(2, 6, len(joints)))
        accelerations, forces = np.zeros_like(speeds), np.sign(speeds) * [joint.friction for joint in joints]
        for row in range(len(positions)):
            data = mujoco.MjData(model)
            data.qpos, data.qvel, data.ctrl = positions[row], speeds[row], random.normal(size=model.nu)
            mujoco.mj_forward(model, data)
            accelerations[row] = data.qacc
            for (index, drive), control in zip(drives, data.ctrl, strict=True):
                forces[row, index] += drive.gain * control
        return Motions(positions, speeds, accelerations, forces)


def _interval(limited: bool, ends: Array) -> tuple[float, float]:
    return (float(ends.min()), float(ends.max())) if limited else (-np.inf, np.inf)
