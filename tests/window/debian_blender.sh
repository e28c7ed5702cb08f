#!/usr/bin/env bash
# Puts Debian 13's Blender in a chroot, for a Debian machine that cannot download Blender itself. Run it as root:
#   tests/window/debian_blender.sh FOLDER     then FOLDER/blender starts it, and sees the project, home and /tmp
set -euo pipefail
folder=$(realpath -m "$1")
project=$(realpath "$(dirname "$0")/../..")
export DEBIAN_FRONTEND=noninteractive LC_ALL=C.UTF-8

if [ ! -x "$folder/root/usr/bin/blender" ]; then
    apt-get update -qq
    apt-get install -y -qq debootstrap debian-archive-keyring
    # shellcheck disable=SC2016
    mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | sort -u | head -1)
    debootstrap --variant=minbase trixie "$folder/root" "$mirror"
    chroot "$folder/root" apt-get update -qq
    chroot "$folder/root" apt-get install -y -qq --no-install-recommends \
        blender python3-numpy python3-openimageio python3-openvdb python3-requests libegl1 libgl1 libgl1-mesa-dri
fi

# The mounts are private, and go when Blender does.
cat > "$folder/blender" <<LAUNCHER
#!/usr/bin/env bash
root=$(printf %q "$folder/root") project=$(printf %q "$project") exec unshare --mount bash -ec '
    mount -t proc proc "\$root/proc"
    mount --rbind /dev "\$root/dev"
    mount --rbind /sys "\$root/sys"
    for shared in /tmp "\$HOME" "\$project"; do
        mkdir -p "\$root\$shared"
        mount --bind "\$shared" "\$root\$shared"
    done
    exec chroot "\$root" /usr/bin/blender "\$@"' blender "\$@"
LAUNCHER
chmod +x "$folder/blender"
