import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import onnxruntime
import pytest

from equivar import InputError, load_bundle
from equivar.bundle.manifest import sha256
from equivar.errors import CertificateError
from tests.helpers import droop_bundle, two_input_bundle


@pytest.fixture
def folder(bundle_dir, tmp_path):
    return shutil.copytree(bundle_dir, tmp_path / "bundle")


def edit_manifest(folder, change):
    manifest = json.loads((folder / "manifest.json").read_text())
    change(manifest)
    (folder / "manifest.json").write_text(json.dumps(manifest))


def test_a_curve_file_runs_alone_in_float64_on_any_number_of_voltages(study, folder):
    session = onnxruntime.InferenceSession((folder / "pv740.onnx").read_bytes())
    v = np.linspace(0.9, 1.1, 7)[:, None]
    (q,) = session.run(["q_kvar"], {"v_pu": v})
    assert q.dtype == np.float64
    np.testing.assert_allclose(q, -study.ders[0].q_max_kvar * np.tanh(40 * (v - 1)), atol=1e-10)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_manifest_saved_again_by_an_editor_is_the_same_bundle(folder, bundle_dir, encoding):
    path = folder / "manifest.json"
    text = json.dumps(json.loads(path.read_text()), indent=1, sort_keys=True)
    path.write_text(text, encoding=encoding, newline="\r\n")
    assert load_bundle(folder).manifest.id == load_bundle(bundle_dir).manifest.id


def test_a_changed_curve_file_is_refused_by_name(folder):
    (folder / "pv736.onnx").write_bytes(b"junk")
    with pytest.raises(InputError, match=r"pv736\.onnx: it does not match its hash"):
        load_bundle(folder)
    edit_manifest(folder, lambda m: m["files"].update({"pv736.onnx": sha256(b"junk")}))
    with pytest.raises(InputError, match=r"pv736\.onnx: this is not an Equivar curve"):
        load_bundle(folder)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: m.update(format=4), "its format is 4"),
        (lambda m: m.pop("certificate"), '"certificate" is missing'),
        (lambda m: m["ders"][0].update(id="../pv740"), "exactly one"),
        (lambda m: m["ders"][0].update(q_max_kvar=1), "leaves the DER's q limits"),
    ],
)
def test_a_wrong_manifest_is_refused_with_its_cause(folder, change, message):
    edit_manifest(folder, change)
    with pytest.raises(InputError, match=message):
        load_bundle(folder)


def test_an_edited_certificate_does_not_make_steep_curves_stable(study, tmp_path):
    droop_bundle(study, gain=1000.0).save(tmp_path)
    edit_manifest(tmp_path, lambda m: m["certificate"].update(epsilon=1.0, epsilon_max=2.0))
    with pytest.raises(CertificateError, match="outside the certificate"):
        load_bundle(tmp_path).fleet(study)


def test_a_bundle_for_another_feeder_or_other_ders_is_refused(study, folder):
    bundle, branches = load_bundle(folder), study.feeder.branches
    longer = replace(study.feeder, branches=(replace(branches[0], z_pu=0.1j), *branches[1:]))
    with pytest.raises(InputError, match="another feeder"):
        bundle.fleet(replace(study, feeder=longer))
    with pytest.raises(InputError, match="DER pv740"):
        bundle.fleet(replace(study, ders=(replace(study.ders[0], bus="701"), *study.ders[1:])))


def test_curves_follow_their_ders_when_the_study_lists_them_in_another_order(study, folder):
    fleet = load_bundle(folder).fleet(replace(study, ders=study.ders[::-1]))
    assert fleet.curve_kvar(np.zeros(5)).tolist() == [der.q_max_kvar for der in study.ders[::-1]]


def test_saving_replaces_a_bundle_but_never_other_files(study, folder):
    steep = droop_bundle(study, gain=99.0)
    steep.save(folder)
    assert load_bundle(folder).manifest.id == steep.manifest.id
    (folder / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match=r"notes\.txt"):
        steep.save(folder)
    assert (folder / "notes.txt").read_text() == "mine"


def test_a_failed_save_leaves_the_old_bundle_whole(study, folder, monkeypatch):
    before, rename = load_bundle(folder).manifest.id, Path.rename

    def fail_last(source, target):
        if source.name == "new":
            raise OSError(28, "No space left on device")
        return rename(source, target)

    monkeypatch.setattr(Path, "rename", fail_last)
    with pytest.raises(InputError, match="No space left"):
        droop_bundle(study, gain=99.0).save(folder)
    assert load_bundle(folder).manifest.id == before
    assert list(folder.parent.iterdir()) == [folder]


def test_curves_that_read_the_power_cannot_pass_for_format_1(study, tmp_path):
    two_input_bundle(study).save(tmp_path)
    assert load_bundle(tmp_path).inputs == ("v", "p")
    edit_manifest(tmp_path, lambda m: m.update(format=1))
    with pytest.raises(InputError, match="its curves read or cap p, which takes format 2"):
        load_bundle(tmp_path)
